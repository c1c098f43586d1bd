# One dense problem in standard form: minimise Σ w φ(t − G u), with GᵀWG = I and t of about one.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.string cimport memcpy

from robustcvx.kernels.algebra cimport (
    add_magnitudes, add_multiple, add_product, dot, fill, multiply, solve_lower, solve_upper
)
from robustcvx.kernels.memory cimport Pool, allocate, doubles, indices
from robustcvx.kernels.pieces cimport Curve, Piece
from robustcvx.kernels.selection cimport select


cdef struct Strided:
    # The user's vector or matrix. `start` is NULL where none was given.
    const char* start
    Py_ssize_t row_bytes
    Py_ssize_t column_bytes


cdef struct Form:
    Py_ssize_t m, n  # the rows that have a weight, and the unknowns
    Py_ssize_t* rows  # the user's number of each row
    double* A  # over sigma, column by column
    double* G  # A = G Lᵀ
    double* L
    double* lengths  # of the rows of G
    double* y  # over sigma
    double* w  # of mean one
    double mean_weight
    double noise_floor  # the rounding in a typical y
    double* x
    double unit
    double* residuals  # y − A x
    double* t  # (y − A x)/unit
    double* noise  # bounds the rounding in t
    Piece* pieces
    Curve curve  # φ(t) = ρ(unit t)/exp(log_factor)
    double log_factor
    double* u  # a solver's step
    double* z  # a solver's dual point, as slopes: Gᵀ(w z) = 0
    Py_ssize_t steps, most_steps
    double* history  # NULL, or the user's objective after each step
    # Scratch space: any function may overwrite it.
    double* first
    double* second
    double* third
    double* short
    Py_ssize_t* items


cdef inline void allocate_form(
    Form* form, Pool* pool, Py_ssize_t m, Py_ssize_t n, Py_ssize_t pieces
) noexcept nogil:
    form.n, form.rows, form.items = n, indices(pool, m), indices(pool, m)
    form.A, form.G, form.L = doubles(pool, m * n), doubles(pool, m * n), doubles(pool, n * n)
    form.lengths, form.y, form.w = doubles(pool, m), doubles(pool, m), doubles(pool, m)
    form.t, form.noise, form.z = doubles(pool, m), doubles(pool, m), doubles(pool, m)
    form.first, form.second, form.third = doubles(pool, m), doubles(pool, m), doubles(pool, m)
    form.residuals = doubles(pool, m)
    form.x, form.u, form.short = doubles(pool, n), doubles(pool, n), doubles(pool, n)
    form.pieces = <Piece*> allocate(pool, pieces * sizeof(Piece))
    form.curve.pieces, form.curve.count, form.history = form.pieces, pieces, NULL


cdef inline double entry(Strided values, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double value
    # NumPy's arrays need not be aligned.
    memcpy(&value, values.start + i * values.row_bytes + j * values.column_bytes, sizeof(double))
    return value


cdef inline bint load_design(
    Form* form, Strided A, Strided sigma, Strided weights, Py_ssize_t count, bint equal_weights
) noexcept nogil:
    """Copy the rows that have a weight. False unless the columns are clearly independent."""
    cdef Py_ssize_t i, j, m = 0, n = form.n
    cdef double weight, total = 0
    for i in range(count):
        weight = entry(weights, i, 0) if weights.start else 1.0
        form.rows[m], form.w[m] = i, (<double> (weight > 0) if equal_weights else weight)
        total += form.w[m]
        m += weight > 0
    if m < n or not 0 < total < INFINITY:
        return False
    form.m, form.mean_weight = m, total / m
    for i in range(m):
        form.w[i] /= form.mean_weight
        weight = 1 / entry(sigma, form.rows[i], 0) if sigma.start else 1.0
        for j in range(n):
            form.A[j * m + i] = entry(A, form.rows[i], j) * weight
    return orthogonalise(form)


cdef inline bint orthogonalise(Form* form) noexcept nogil:
    """Modified Gram–Schmidt under the weights.

    Björck (1967), "Solving linear least squares problems by Gram–Schmidt orthogonalization",
    BIT 7, 1–21.
    """
    # Columns nearer to dependence are left to the general engine, which can name them.
    cdef double least_pivot = 1e-8
    cdef Py_ssize_t i, j, k, m = form.m, n = form.n
    cdef double square
    cdef double* column
    memcpy(form.G, form.A, m * n * sizeof(double))
    fill(form.lengths, 0, m)
    for j in range(n):
        column = form.G + j * m
        multiply(form.first, form.w, column, m)
        square = dot(form.first, column, m)
        if not 1e-250 < square < 1e250:
            return False
        form.L[j * n + j] = sqrt(square)
        square = 1 / form.L[j * n + j]
        for i in range(m):
            column[i] *= square
            form.lengths[i] += column[i] * column[i]
        for k in range(j + 1, n):
            form.L[k * n + j] = square * dot(form.first, form.G + k * m, m)
            add_multiple(form.G + k * m, -form.L[k * n + j], column, m)
    for i in range(m):
        form.lengths[i] = sqrt(form.lengths[i])
    # Column j of L⁻¹ is as long as one over the distance of A's column j from all the others.
    for j in range(n):
        fill(form.short, 0, n)
        form.short[j] = least_pivot * sqrt(dot(form.L + j * n, form.L + j * n, j + 1))
        solve_lower(form.L, form.short, n)
        if not dot(form.short, form.short, n) < 1:
            return False
    return True


cdef inline double median_distance(
    Form* form, const double* values, double centre, const double* beyond, Py_ssize_t stride
) noexcept nogil:
    """The lower median of |values − centre| on every `stride`th row, and 0 of none.

    Rows of negligible weight have no say, nor do distances within `beyond`, if that is given.
    """
    cdef Py_ssize_t i = 0, count = 0
    cdef double distance, negligible_weight = 1e-6
    while i < form.m:
        distance = form.first[count] = fabs(values[i] - centre)
        count += (form.w[i] > negligible_weight) & (distance > (beyond[i] if beyond else -1.0))
        i += stride
    return select(form.first, count, (count - 1) // 2) if count else 0.0


cdef inline Py_ssize_t sample_stride(Form* form) noexcept nogil:
    """Where a rough size will do, about a hundred rows give it."""
    return (form.m // 100) | 1


cdef inline bint load_observations(Form* form, Strided y, Strided sigma) noexcept nogil:
    cdef Py_ssize_t i
    cdef bint is_finite = True
    for i in range(form.m):
        form.y[i] = entry(y, form.rows[i], 0)
        if sigma.start:
            form.y[i] *= 1 / entry(sigma, form.rows[i], 0)
        is_finite &= fabs(form.y[i]) < INFINITY
    if is_finite:
        form.noise_floor = 4 * DBL_EPSILON * median_distance(form, form.y, 0, NULL, 1)
    return is_finite


cdef inline void project(Form* form, const double* values, double* sums) noexcept nogil:
    """sums = GᵀW values. It overwrites `first`."""
    cdef Py_ssize_t j
    multiply(form.first, form.w, values, form.m)
    for j in range(form.n):
        sums[j] = dot(form.G + j * form.m, form.first, form.m)


cdef inline void fitted_change(Form* form, const double* step, double* change) noexcept nogil:
    """change = G step."""
    fill(change, 0, form.m)
    add_product(change, 1, form.G, form.m, step, form.n, form.m)


cdef inline void take_step(Form* form, double unit) noexcept nogil:
    """Add the step u, which is in this unit, to x."""
    solve_upper(form.L, form.u, form.n)
    add_multiple(form.x, unit, form.u, form.n)


cdef inline void start_from_least_squares(Form* form, bint is_robust) noexcept nogil:
    """Under a robust loss, gross outliers are first brought in to a thousand spreads of y."""
    cdef Py_ssize_t i = 0, count = 0, stride = sample_stride(form)
    cdef double centre = 0, reach = INFINITY
    if is_robust:
        while i < form.m:
            form.first[count] = form.y[i]
            count, i = count + 1, i + stride
        centre = select(form.first, count, count // 2)
        fill(form.second, 0, form.m)
        reach = 1e3 * median_distance(form, form.y, centre, form.second, stride)
    for i in range(form.m):
        form.t[i] = min(max(form.y[i], centre - reach), centre + reach)
    project(form, form.t, form.u)
    fill(form.x, 0, form.n)
    take_step(form, 1)


cdef inline bint evaluate(Form* form) noexcept nogil:
    """Set t and its rounding 4ε(|y| + |A||x|) from x, in a unit of one. False if not finite."""
    cdef Py_ssize_t i, j, m = form.m
    cdef double floor = form.noise_floor
    form.unit = 1
    fill(form.t, 0, m)
    fill(form.noise, 0, m)
    add_product(form.t, 1, form.A, m, form.x, form.n, m)
    for j in range(form.n):
        add_magnitudes(form.noise, form.x[j], form.A + j * m, m)
    for i in range(m):
        form.t[i] = form.y[i] - form.t[i]
        form.noise[i] = 4 * DBL_EPSILON * (form.noise[i] + fabs(form.y[i])) + floor
    return dot(form.noise, form.w, m) < INFINITY


cdef inline double largest_residual(Form* form) noexcept nogil:
    cdef Py_ssize_t i
    cdef double largest = 0
    for i in range(form.m):
        largest = max(largest, fabs(form.t[i]))
    return largest


cdef inline void change_unit(Form* form, double unit) noexcept nogil:
    """Put what `evaluate` set into this unit."""
    cdef Py_ssize_t i
    cdef double factor = 1 / unit
    form.unit = unit
    for i in range(form.m):
        form.t[i] *= factor
        form.noise[i] *= factor


cdef inline void scale_curve(Form* form, Curve curve) noexcept nogil:
    """Set φ from the user's curve, so that its steepest piece has a slope of about one at ±1."""
    cdef Py_ssize_t k
    cdef Piece piece
    cdef double log_unit = log(form.unit), log_slope = -INFINITY, own, gain
    for k in range(curve.count):
        piece = curve.pieces[k]
        own = log(max(fabs(piece.low), fabs(piece.high)))
        if piece.exponent:
            own += (piece.exponent - 1) * log_unit
        elif piece.softness:
            own = min(own, log_unit - log(piece.softness))
        log_slope = max(log_slope, own)
    form.log_factor = log_slope + log_unit
    for k in range(curve.count):
        piece = curve.pieces[k]
        gain = exp((piece.exponent - 1) * log_unit - log_slope if piece.exponent else -log_slope)
        piece.low, piece.high = piece.low * gain, piece.high * gain
        piece.knot /= form.unit
        if piece.softness:
            piece.softness /= form.unit * gain
        form.pieces[k] = piece


cdef inline bint count_step(Form* form, double objective) noexcept nogil:
    """Note a step and the form's objective after it. False if no steps are left."""
    if form.steps >= form.most_steps:
        return False
    if form.history:
        form.history[form.steps] = objective * exp(form.log_factor) * form.mean_weight
    form.steps += 1
    return True
