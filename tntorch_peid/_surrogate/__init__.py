"""A function on a box: its arguments, its fit, the module that evaluates it, and its file."""
