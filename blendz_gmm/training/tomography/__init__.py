"""Tomographic bins: stacking their posteriors, and correcting the stacks by held-out galaxies."""
