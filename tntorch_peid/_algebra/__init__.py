"""Pure functions on trains, matrices and index sets, and random draws."""
