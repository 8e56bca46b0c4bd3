"""Choosing what is "auto"."""
