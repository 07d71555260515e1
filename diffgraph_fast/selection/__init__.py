"""Rules that select a graph from Hessian statistics alone."""
