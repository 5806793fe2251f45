"""One picture to a file. Only the call that draws one imports matplotlib."""
