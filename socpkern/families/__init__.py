"""What sets one kind of estimator apart: its link, its losses, and how they are scored."""
