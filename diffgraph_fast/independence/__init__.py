"""Conditional independence tests on the rows, and the search for the graph that agrees with them."""
