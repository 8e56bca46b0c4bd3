"""The finite program: rows for the loss and for the shapes, their plan, and its assembly."""
