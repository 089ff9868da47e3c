"""The paper's six methods, and TT-ACA, their starting point."""
