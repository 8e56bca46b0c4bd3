"""A model's versioned state, in JSON files and in pickles."""
