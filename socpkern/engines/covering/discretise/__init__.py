"""The problem as a finite cone program."""
