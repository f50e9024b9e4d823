"""Photometric redshifts for single and blended galaxies, from Gaussian mixtures."""
