"""From a distribution of SciPy or torch to an axis."""
