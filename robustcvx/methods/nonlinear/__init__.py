"""Nonlinear models, fitted as a sequence of linear ones."""
