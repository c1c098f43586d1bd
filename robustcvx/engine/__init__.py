"""From a `Problem` to its `Solution`, by the road that suits it."""
