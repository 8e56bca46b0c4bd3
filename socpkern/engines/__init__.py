"""The two ways from a statement to a proven fit, behind one interface."""
