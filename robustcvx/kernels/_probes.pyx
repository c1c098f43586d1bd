"""The inline helpers of the .pxd files as Python functions, so that tests can reach them."""

from robustcvx.kernels.algebra cimport cholesky, cholesky_solve, dot
from robustcvx.kernels.pieces cimport Curve, curve_curvature, curve_of, curve_slope, curve_value
from robustcvx.kernels.selection cimport median, weighted_select


def median_of(double[::1] values):
    return median(&values[0], values.shape[0])


def weighted_place(double[::1] keys, Py_ssize_t[::1] items, double[::1] weights, double target):
    return weighted_select(&keys[0], &items[0], &weights[0], keys.shape[0], target)


def inner_product(double[::1] a, double[::1] b):
    return dot(&a[0], &b[0], a.shape[0])


def solve_in_place(double[:, ::1] H, double[::1] x):
    if not cholesky(&H[0, 0], x.shape[0], 1e-14):
        return False
    cholesky_solve(&H[0, 0], &x[0], x.shape[0])
    return True


def evaluate(const double[:, ::1] table, double t, int side):
    cdef Curve curve = curve_of(table)
    return curve_value(curve, t), curve_slope(curve, t, side), curve_curvature(curve, t)
