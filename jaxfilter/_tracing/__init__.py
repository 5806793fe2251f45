"""All that reads the user's function. Whatever an analysis does not know, it takes to be unsafe."""
