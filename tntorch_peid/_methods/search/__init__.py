"""The global search for errors that are too sparse for a check to see."""
