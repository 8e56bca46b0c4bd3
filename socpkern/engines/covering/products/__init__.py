"""Product coverings in a search: their rows, their axes, and constraint generation."""
