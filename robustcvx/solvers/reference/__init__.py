"""The cvxpy back ends, against which the native solvers are checked."""
