"""Gradients for a finished train, whichever method made it. See docs/gradients.md."""
