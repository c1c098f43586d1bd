"""Estimators that are a loop over `solve`."""
