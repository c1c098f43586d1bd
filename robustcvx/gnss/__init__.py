"""Relative GPS positioning."""
