"""The default method: unrounded weighted sweeps over a growing set of samples. See docs/algorithms.md."""
