"""Regions, their coverings by cells or balls, and the buffer η that each point needs."""
