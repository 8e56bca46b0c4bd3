"""Cross-validation: its folds, its grid, and the held-out losses."""
