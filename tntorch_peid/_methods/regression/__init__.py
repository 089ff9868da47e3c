"""Gaussian process regression on scattered samples, and the train that stands for it."""
