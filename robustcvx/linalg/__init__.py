"""Gram matrices, factors and line search. Nothing here knows a loss."""
