"""The scikit-learn style front."""
