"""The method for a function that costs little."""
