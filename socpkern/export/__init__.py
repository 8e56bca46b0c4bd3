"""A fitted model as source code: one description of `predict`, printed as C and as SQL."""
