# The duality gap of `Certificate`, from the data, x and a dual point that is never trusted.
#
# Each choice here errs towards a larger gap than the general certificate's.

from libc.math cimport INFINITY, copysign, fabs, pow, sqrt
from libc.string cimport memcpy

from robustcvx.kernels.algebra cimport dot
from robustcvx.kernels.pieces cimport Curve, Piece, curve_slopes, piece_slope, piece_value
from robustcvx.kernels.scaling cimport Form, median_distance, project
from robustcvx.kernels.selection cimport select


cdef inline bint is_dual_feasible(Form* form) noexcept nogil:
    """Whether Gᵀ(w z) = 0 to twelve digits."""
    cdef Py_ssize_t j
    project(form, form.z, form.short)
    cdef double square = dot(form.first, form.z, form.m)
    for j in range(form.n):
        if not fabs(form.short[j]) <= 1e-12 * sqrt(square):
            return False
    return square < INFINITY


cdef inline double piece_gap(const Piece* piece, double t, int side, double excess) noexcept nogil:
    """A bound on f(t) + f*(z) − z t, for the z that exceeds the piece's slope at t by `excess`."""
    cdef double slope = piece_slope(piece, t, side), z = slope + excess, factor, meeting
    if piece.exponent:
        factor = piece.exponent * (piece.high if z > 0 else piece.low)
        meeting = copysign(pow(fabs(z) / factor, 1 / (piece.exponent - 1)), z) if z else 0.0
        # The rectangle around the area between f′ and z.
        return fabs(excess * (piece.knot + meeting - t))
    if not piece.low - 1e-14 * fabs(excess) <= z <= piece.high + 1e-14 * fabs(excess):
        return INFINITY
    # With f(t) = s t − softness s²/2 at the slope s, and f*(z) = softness z²/2.
    return fabs(excess * (t - piece.knot - piece.softness * (slope + z) / 2))


cdef inline double row_gap(Curve curve, double t, int side, double excess) noexcept nogil:
    """Any split of z among the pieces bounds the gap of their sum. One takes the whole excess."""
    cdef Py_ssize_t k
    cdef double least = INFINITY, own
    for k in range(curve.count):
        own = piece_gap(curve.pieces + k, t, side, excess)
        if own < least:
            least = own
    return least


cdef inline void slope_range(Curve curve, double* low, double* high) noexcept nogil:
    """The slopes at −∞ and +∞."""
    cdef Py_ssize_t k
    cdef Piece piece
    low[0] = high[0] = 0
    for k in range(curve.count):
        piece = curve.pieces[k]
        low[0] += -INFINITY if piece.exponent and piece.low else piece.low
        high[0] += INFINITY if piece.exponent and piece.high else piece.high


cdef inline double robust_size(Form* form, bint is_steep) noexcept nogil:
    """The objective, with no residual counted for more than ten median ones.

    Nor does a weight count for more than a hundred times the heaviest after the first n.
    """
    cdef Py_ssize_t i, k, m = form.m
    cdef double total = 0, counted, cap
    cdef double reach = INFINITY if is_steep else 10 * median_distance(form, form.t, 0, NULL, 1)
    memcpy(form.first, form.w, m * sizeof(double))
    cap = 100 * select(form.first, m, max(m - 1 - form.n, 0))
    for k in range(form.curve.count):
        for i in range(m):
            counted = min(max(form.t[i], -reach), reach)
            total += min(form.w[i], cap) * fabs(piece_value(form.pieces + k, counted))
    return total


cdef inline double sum_gap(Form* form, bint is_steep) noexcept nogil:
    """Σ w [φ(t) + φ*(z) − z t] over the robust size, with each t anywhere within its rounding."""
    cdef Py_ssize_t i, m = form.m
    cdef double low, high, z, margin, size, total = 0
    cdef double* least = form.second
    cdef double* most = form.third
    slope_range(form.curve, &low, &high)
    for i in range(m):
        form.z[i] = min(max(form.z[i], low), high)
    if not is_dual_feasible(form):
        return INFINITY
    for i in range(m):
        form.first[i] = form.t[i] - form.noise[i]
    curve_slopes(form.curve, form.first, -1, least, m)
    for i in range(m):
        form.first[i] = form.t[i] + form.noise[i]
    curve_slopes(form.curve, form.first, 1, most, m)
    for i in range(m):
        z, margin = form.z[i], 1e-14 * fabs(form.z[i])
        if not z - margin <= most[i]:
            total += form.w[i] * row_gap(form.curve, form.t[i] + form.noise[i], 1, z - most[i])
        elif not z + margin >= least[i]:
            total += form.w[i] * row_gap(form.curve, form.t[i] - form.noise[i], -1, z - least[i])
    if total == 0 and not is_steep:
        return 0
    size = robust_size(form, is_steep)
    # A high power can underflow, and then proves nothing.
    return total / size if 1e-200 < size < INFINITY else INFINITY


cdef inline double minimax_gap(Form* form) noexcept nogil:
    """max|t| − zᵀt over max|t|, for z scaled to Σ|z| = 1."""
    cdef Py_ssize_t i
    cdef double largest = 0, total = 0, mass = 0
    for i in range(form.m):
        largest = max(largest, fabs(form.t[i]) - form.noise[i])
    if largest == 0:
        return 0
    if not is_dual_feasible(form):
        return INFINITY
    for i in range(form.m):
        if form.z[i]:
            mass += fabs(form.z[i])
            total += fabs(form.z[i]) * max(
                largest - copysign(1, form.z[i]) * form.t[i] - form.noise[i], 0.0
            )
    return total / mass / largest if mass else INFINITY
