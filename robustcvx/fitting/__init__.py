"""From a declared problem to a certified fit."""
