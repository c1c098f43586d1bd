"""Exact fits of tall dense data in a few passes over its rows, in memory or on Dask.

Near the optimum, only the rows close to a kink, a corner or a limit can change their role. All
others add up to a linear and a quadratic term. S. Portnoy and R. Koenker did this for quantile
regression: "The Gaussian hare and the Laplacian tortoise: computability of squared-error versus
absolute-error estimators", Statist. Sci. 12 (1997), 279–300. Here it is done for any curve.

1. `binding` reads the declarations as a `criterion` on `rows`.
2. `sketch` finds a `preconditioner` and a pilot sample, from which `scaling` takes the units.
3. `iteration` is the loop. Each pass (`reduction`) keeps the rows that the `selection` picks, and
   aggregates the rest. The `stepper` solves that `reduced` problem, by `newton`, by `smoothing`
   its kinks, or by the driver (`step`).
4. The last pass proves its point over all rows (`certificate`).
"""
