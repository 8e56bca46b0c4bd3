"""The general problem and its solution, as the user sees them."""
