"""Solving the equations under a loss, and finding the blunders."""
