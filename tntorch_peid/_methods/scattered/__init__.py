"""Weighted least squares on scattered points, which ends a run at given ranks where sweeps converge slowly."""
