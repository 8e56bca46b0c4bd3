"""The predictor, printed as C."""
