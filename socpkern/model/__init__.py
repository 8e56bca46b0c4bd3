"""A fitted model in the user's terms: columns, units, shapes and pictures."""
