"""Exact fits of tall dense data in a few passes over its rows, in memory or on Dask.

`survey` whitens the columns and draws a pilot sample. Each later pass (`fold`) keeps the rows that
`sieve` picks, those near a kink or a limit, and adds up the rest into a linear and a quadratic
term. That small `model` is solved (`steps`), and the next pass either proves its answer over all
rows (`proof`) or makes a better model. `search` is the loop.
"""
