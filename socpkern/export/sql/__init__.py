"""The predictor, printed as SQL."""
