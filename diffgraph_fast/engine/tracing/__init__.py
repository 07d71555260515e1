"""Turns a model's forward at one level into a program for the kernels."""
