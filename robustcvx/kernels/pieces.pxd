# A curve as a table with a row for each part. `pieces.py` writes it, and `model/parts.py` has the
# formulas.

from libc.math cimport fabs, pow


cdef struct Piece:
    # With exponent 0, the slope is (t − knot)/softness, clipped to [low, high].
    # Otherwise the part is |t − knot|^exponent, times `low` below the knot and `high` above it.
    double low
    double high
    double knot
    double softness
    double exponent


cdef struct Curve:
    const Piece* pieces
    Py_ssize_t count


cdef inline Curve curve_of(const double[:, ::1] table) noexcept nogil:
    cdef Curve curve
    curve.pieces = <const Piece*> &table[0, 0]
    curve.count = table.shape[0]
    return curve


cdef inline double piece_slope(const Piece* piece, double t, int side) noexcept nogil:
    """The derivative from the right (`side` 1) or from the left (−1)."""
    t -= piece.knot
    if piece.exponent:
        return (
            (piece.high if t > 0 else -piece.low) * piece.exponent * pow(fabs(t), piece.exponent - 1)
        )
    if piece.softness:
        return min(max(t / piece.softness, piece.low), piece.high)
    return piece.high if t > 0 or (t == 0 and side > 0) else piece.low


cdef inline double piece_value(const Piece* piece, double t) noexcept nogil:
    cdef double slope = piece_slope(piece, t, 1)
    if piece.exponent:
        return slope * (t - piece.knot) / piece.exponent
    return slope * (t - piece.knot - 0.5 * piece.softness * slope)


cdef inline double piece_curvature(const Piece* piece, double t) noexcept nogil:
    t -= piece.knot
    if piece.exponent:
        return (
            (piece.high if t > 0 else piece.low)
            * piece.exponent * (piece.exponent - 1) * pow(fabs(t), piece.exponent - 2)
        )
    if piece.softness and piece.low <= t / piece.softness <= piece.high:
        return 1 / piece.softness
    return 0


cdef inline double curve_value(Curve curve, double t) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(curve.count):
        total += piece_value(curve.pieces + k, t)
    return total


cdef inline double curve_slope(Curve curve, double t, int side) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(curve.count):
        total += piece_slope(curve.pieces + k, t, side)
    return total


cdef inline double curve_curvature(Curve curve, double t) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(curve.count):
        total += piece_curvature(curve.pieces + k, t)
    return total
