"""The default method: wide weighted sweeps over a growing set of samples. See docs/methods.md."""
