"""Posteriors and evidences, on arrays."""
