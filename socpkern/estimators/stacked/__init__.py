"""The estimators that stack their rows: of ordered grades, and of survival."""
