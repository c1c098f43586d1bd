"""Read cvxpy expressions into the terms that the native solvers take.

`reader` turns a tree into sums of functions of one variable: a `spline` where they are piecewise
quadratic, and a `piecewise` otherwise. `costs` and `limits` make curves and intervals of those,
and check them against the expression. `binding` puts them on a problem's rows.

Importing these modules loads cvxpy, so do it lazily. Matrices are flattened column by column.
"""
