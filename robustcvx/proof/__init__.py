"""What can be proved about an x, from the data alone."""
