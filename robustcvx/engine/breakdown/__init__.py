"""High-breakdown fits: the search for the lowest robust scale, and the steps that follow it."""
