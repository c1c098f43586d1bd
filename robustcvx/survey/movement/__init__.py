"""Two sets of coordinates of the same points: how one maps onto the other, and what moved."""
