"""Fitting the prior, on arrays."""
