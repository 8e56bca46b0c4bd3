"""The proofs: the final check, the lower bound, and `verify`."""
