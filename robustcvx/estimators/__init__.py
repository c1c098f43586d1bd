"""Wrappers for scikit-learn."""
