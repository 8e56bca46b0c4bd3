"""Where the shapes' rows and variables lie in the interior-point solver's program."""
