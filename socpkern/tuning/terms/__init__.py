"""The terms of a table's kernel, and a ridge for each."""
