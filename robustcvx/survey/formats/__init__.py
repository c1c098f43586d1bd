"""Readers of the files that instruments and offices write."""
