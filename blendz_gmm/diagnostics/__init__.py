"""Scores, the density ratio and figures."""
