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


cdef inline void curve_slopes(
    Curve curve, const double* t, int side, double* slopes, Py_ssize_t count
) noexcept nogil:
    """`curve_slope` of a vector, in loops that do not branch on the data."""
    cdef Piece piece
    cdef Py_ssize_t i, k
    for i in range(count):
        slopes[i] = 0
    for k in range(curve.count):
        piece = curve.pieces[k]
        if piece.exponent:
            for i in range(count):
                slopes[i] += piece_slope(&piece, t[i], side)
        elif piece.softness:
            for i in range(count):
                slopes[i] += min(max((t[i] - piece.knot) / piece.softness, piece.low), piece.high)
        elif side > 0:
            for i in range(count):
                slopes[i] += piece.high if t[i] >= piece.knot else piece.low
        else:
            for i in range(count):
                slopes[i] += piece.high if t[i] > piece.knot else piece.low


cdef inline void curve_values(
    Curve curve, const double* t, double* values, Py_ssize_t count
) noexcept nogil:
    """`curve_value` of a vector."""
    cdef Piece piece
    cdef Py_ssize_t i, k
    for i in range(count):
        values[i] = 0
    for k in range(curve.count):
        piece = curve.pieces[k]
        if piece.exponent or piece.softness:
            for i in range(count):
                values[i] += piece_value(&piece, t[i])
        else:
            for i in range(count):
                values[i] += max(piece.low * (t[i] - piece.knot), piece.high * (t[i] - piece.knot))


cdef inline void curve_curvatures(
    Curve curve, const double* t, double* curvatures, Py_ssize_t count
) noexcept nogil:
    """`curve_curvature` of a vector. A power's is taken a little off its knot, to stay finite."""
    cdef Piece piece
    cdef double first, last, height, inside, offset, least_offset = 1e-13
    cdef Py_ssize_t i, k
    for i in range(count):
        curvatures[i] = 0
    for k in range(curve.count):
        piece = curve.pieces[k]
        if piece.exponent:
            for i in range(count):
                offset = t[i] if fabs(t[i] - piece.knot) > least_offset else piece.knot + least_offset
                curvatures[i] += piece_curvature(&piece, offset)
        elif piece.softness:
            first = piece.knot + piece.softness * piece.low
            last, height = piece.knot + piece.softness * piece.high, 1 / piece.softness
            for i in range(count):
                inside = height if t[i] >= first else 0.0
                curvatures[i] += inside if t[i] <= last else 0.0
