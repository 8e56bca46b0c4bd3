"""The search for a fit whose gap is closed, and what it returns."""
