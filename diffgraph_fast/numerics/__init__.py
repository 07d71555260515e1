"""Numerical tools that the stages of the table analysis share."""
