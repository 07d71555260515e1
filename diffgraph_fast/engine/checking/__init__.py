"""Whether a model is what its caller says that it is."""
