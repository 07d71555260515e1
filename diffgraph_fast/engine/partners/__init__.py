"""Regression of each coordinate on its few partners, which probes and trajectories share."""
