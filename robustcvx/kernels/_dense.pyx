"""Scale, solve and certify dense problems of one curve. `dense.py` checks the arguments."""

from libc.math cimport INFINITY, NAN, exp, fabs
from libc.string cimport memcpy

from robustcvx.kernels.algebra cimport dot, fill
from robustcvx.kernels.exchange cimport Reference, allocate_reference, minimise_largest
from robustcvx.kernels.gap cimport minimax_gap, slope_range, sum_gap
from robustcvx.kernels.memory cimport Pool, close_pool, doubles, open_pool
from robustcvx.kernels.newton cimport (
    Newton, allocate_newton, median_residual, minimise_smooth, minimise_with_scale, set_threshold
)
from robustcvx.kernels.pieces cimport Curve, Piece, curve_of, curve_values
from robustcvx.kernels.scaling cimport (
    Form, Strided, allocate_form, change_unit, entry, evaluate, largest_residual, load_design,
    load_observations, median_distance, sample_stride, scale_curve, start_from_least_squares,
    take_step
)
from robustcvx.kernels.simplex cimport Programme, allocate_programme, minimise_kinks


cdef enum Method:  # as in `dense.Method`
    SIMPLEX
    NEWTON
    NEWTON_WITH_SCALE
    EXCHANGE

cdef enum:
    # Each round starts from the last answer, in the unit of its residuals.
    MOST_ROUNDS = 4

# The median of |t| for a standard normal t.
cdef double NORMAL_MEDIAN = 0.6744897501960817
# An answer whose residuals are this much smaller than its start's has lost digits on the way.
cdef double FAR_START = 1e-4


cdef struct Solver:
    Pool pool
    Form form
    Programme programme
    Newton newton
    Reference reference
    int method
    double tol
    double gap
    double objective
    double scale


cdef int open_solver(
    Solver* solver, int method, double tol, Py_ssize_t m, Py_ssize_t n, Py_ssize_t pieces,
    bint keeps_history
) except -1:
    cdef Pool* pool = &solver.pool
    open_pool(pool)
    solver.method, solver.tol = method, tol
    allocate_form(&solver.form, pool, m, n, pieces)
    # Several times what random problems take. One that needs more suits an interior point.
    solver.form.most_steps = 300 + 10 * n if method in (NEWTON, NEWTON_WITH_SCALE) else 500 + 200 * n
    if keeps_history:
        solver.form.history = doubles(pool, solver.form.most_steps)
    if method == SIMPLEX:
        allocate_programme(&solver.programme, pool, m * pieces, n)
    elif method == EXCHANGE:
        allocate_reference(&solver.reference, pool, n)
    else:
        allocate_newton(&solver.newton, pool, m, n)
    if pool.has_failed:
        close_pool(pool)
        raise MemoryError
    return 0


cdef bint is_steep(Solver* solver, Curve curve) noexcept nogil:
    """Whether the largest residuals set the size of the objective."""
    return solver.method == EXCHANGE or (curve.count == 1 and curve.pieces[0].exponent > 2)


cdef double typical_residual(Solver* solver, Curve curve) noexcept nogil:
    cdef Form* form = &solver.form
    if is_steep(solver, curve):
        return largest_residual(form)
    return median_distance(form, form.t, 0, form.noise, sample_stride(form))


cdef bint minimise(Solver* solver, Curve curve) noexcept nogil:
    """Move x to the optimum, and set z."""
    cdef Form* form = &solver.form
    cdef double factor = curve.pieces[0].high * curve.pieces[0].softness / NORMAL_MEDIAN
    if solver.method == SIMPLEX:
        return minimise_kinks(&solver.programme, form)
    if solver.method == EXCHANGE:
        return minimise_largest(&solver.reference, form)
    fill(form.u, 0, form.n)
    if solver.method == NEWTON_WITH_SCALE and factor < INFINITY:
        if not minimise_with_scale(&solver.newton, form, factor):
            return False
    elif not minimise_smooth(&solver.newton, form):
        return False
    take_step(form, form.unit)
    return True


cdef double estimated_scale(Form* form) noexcept nogil:
    """median|t|/0.67449 in the form's unit, or NaN if that may stand for zero."""
    cdef Py_ssize_t i, far = 0
    cdef Py_ssize_t middle[2]
    cdef double median = median_residual(form, middle)
    for i in range(form.m):
        far += fabs(form.t[i]) > 1e7 * median
    if 10 * far >= form.m - form.n or median < 1e3 * median_distance(form, form.noise, 0, NULL, 1):
        return NAN
    return median / NORMAL_MEDIAN


cdef double judge(Solver* solver, Curve curve) noexcept nogil:
    """The gap that z, or else zero, proves for the form's t."""
    cdef Form* form = &solver.form
    cdef Py_ssize_t i
    cdef double gap, before = form.pieces[0].high
    if solver.method == EXCHANGE:
        return minimax_gap(form)
    if solver.method == NEWTON_WITH_SCALE:
        solver.scale = estimated_scale(form)
        if not solver.scale > 0:
            return INFINITY
        set_threshold(form, solver.scale * curve.pieces[0].high * curve.pieces[0].softness)
        solver.scale *= form.unit
        for i in range(form.m if before < INFINITY else 0):
            form.z[i] *= form.pieces[0].high / before
    gap = sum_gap(form, is_steep(solver, curve))
    if gap <= solver.tol:
        return gap
    # Zero proves a perfect fit.
    fill(form.z, 0, form.m)
    return min(sum_gap(form, False), gap) if not is_steep(solver, curve) else gap


cdef double objective_at(Solver* solver, Curve curve) noexcept nogil:
    """The user's objective, where t is in a unit of one."""
    cdef Form* form = &solver.form
    cdef Piece huber = curve.pieces[0]
    if solver.method == EXCHANGE:
        return largest_residual(form)
    if solver.method == NEWTON_WITH_SCALE:
        huber.low, huber.high = huber.low * solver.scale, huber.high * solver.scale
        curve.pieces = &huber
    curve_values(curve, form.t, form.first, form.m)
    return form.mean_weight * dot(form.w, form.first, form.m)


cdef bint solve_loaded(Solver* solver, Curve curve, const double* start) noexcept nogil:
    """Whether the form's x ends as a proved optimum. t is then in a unit of one."""
    cdef Form* form = &solver.form
    cdef double low, high, unit, level
    cdef Py_ssize_t turn
    cdef Piece huber = curve.pieces[0]
    cdef Curve shape = curve
    form.steps, solver.scale = 0, NAN
    if is_steep(solver, curve) and solver.method != EXCHANGE:
        # A row that x cannot move adds a constant, which could hide any gap.
        for turn in range(form.m):
            if form.lengths[turn] == 0:
                return False
    if start:
        memcpy(form.x, start, form.n * sizeof(double))
    else:
        slope_range(curve, &low, &high)
        start_from_least_squares(form, high - low < INFINITY and solver.method != EXCHANGE)
    if not evaluate(form):
        return False
    level = typical_residual(solver, curve)
    for turn in range(MOST_ROUNDS):
        unit = level or form.noise_floor or 1.0
        if not 1e-100 < unit < 1e100:
            return False
        change_unit(form, unit)
        if solver.method == NEWTON_WITH_SCALE:
            huber.low, huber.high = curve.pieces[0].low * unit, curve.pieces[0].high * unit
            shape.pieces = &huber
        scale_curve(form, shape)
        if not (minimise(solver, curve) and evaluate(form)):
            return False
        level = typical_residual(solver, curve)
        memcpy(form.residuals, form.t, form.m * sizeof(double))
        change_unit(form, unit)
        solver.gap = judge(solver, curve)
        memcpy(form.t, form.residuals, form.m * sizeof(double))
        if solver.gap <= solver.tol and not 0 < level < FAR_START * unit:
            solver.objective = objective_at(solver, curve)
            return solver.objective < INFINITY
        evaluate(form)
    return False


cdef void write_residuals(
    Form* form, Strided A, Strided y, Strided sigma, double* residuals, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double fitted
    if form.m == count and not sigma.start:
        memcpy(residuals, form.t, count * sizeof(double))
        return
    for i in range(count):
        fitted = 0
        for j in range(form.n):
            fitted += entry(A, i, j) * form.x[j]
        residuals[i] = entry(y, i, 0) - fitted


cdef void write_dual(Form* form, double* dual, Py_ssize_t count) noexcept nogil:
    """The weighted slopes of the user's curve, and zero on the rows without a weight."""
    cdef Py_ssize_t i
    cdef double factor = form.mean_weight * exp(form.log_factor) / form.unit
    fill(dual, 0, count)
    for i in range(form.m):
        dual[form.rows[i]] = factor * form.w[i] * form.z[i]


cdef Strided vector_of(const double[:] values) noexcept nogil:
    if values is None:
        return Strided(NULL, 0, 0)
    return Strided(<const char*> &values[0], values.strides[0], 0)


cdef const double* start_of(const double[::1] start) noexcept nogil:
    if start is None:
        return NULL
    return &start[0]


cdef Strided row_of(const double[:, :] values, Py_ssize_t k) noexcept nogil:
    """Problem k's vector, where one row may serve all problems."""
    if values is None:
        return Strided(NULL, 0, 0)
    return Strided(<const char*> &values[k % values.shape[0], 0], values.strides[1], 0)


def solve_one(
    const double[:, :] A, const double[:] y, const double[:] sigma, const double[:] weights,
    const double[:, ::1] table, int method, double tol, const double[::1] start, double[::1] found
):
    """Write x, the residuals and the dual point into `found`. None if no optimum is proved.

    Returns the objective, the gap, the scale, and the objective after each step as bytes.
    """
    cdef Py_ssize_t m = A.shape[0], n = A.shape[1]
    cdef Solver solver
    cdef Form* form = &solver.form
    cdef Strided design = Strided(<const char*> &A[0, 0], A.strides[0], A.strides[1])
    cdef Strided observed = vector_of(y), deviations = vector_of(sigma)
    cdef const double* origin = start_of(start)
    cdef bint is_proved
    open_solver(&solver, method, tol, m, n, table.shape[0], True)
    try:
        with nogil:
            is_proved = (
                load_design(form, design, deviations, vector_of(weights), m, method == EXCHANGE)
                and load_observations(form, observed, deviations)
                and solve_loaded(&solver, curve_of(table), origin)
            )
            if is_proved:
                memcpy(&found[0], form.x, n * sizeof(double))
                write_residuals(form, design, observed, deviations, &found[n], m)
                write_dual(form, &found[n + m], m)
                form.history[form.steps - 1] = solver.objective
        if not is_proved:
            return None
        history = (<char*> form.history)[: form.steps * sizeof(double)]
        return solver.objective, solver.gap, solver.scale, history
    finally:
        close_pool(&solver.pool)


def solve_range(
    const double[:, :, :] A, const double[:, :] Y, const double[:, :] sigma,
    const double[:, :] weights, const double[:, :, ::1] tables, int method, double tol,
    const double[::1] start, bint is_sequence, double[:, ::1] x, double[:, ::1] residuals,
    double[::1] objective, double[::1] gap, double[::1] scale, Py_ssize_t[::1] steps,
    Py_ssize_t first, Py_ssize_t stop
):
    """Solve problems `first` to `stop`, and write the results of those that are proved.

    An argument of length one serves all problems. In a sequence each starts from the one before.
    """
    cdef Py_ssize_t k, m = A.shape[1], n = A.shape[2]
    cdef Solver solver
    cdef Form* form = &solver.form
    cdef Strided design, deviations
    cdef Curve curve
    cdef const double* origin = start_of(start)
    cdef bint is_regular = False, shares_design = (
        A.shape[0] == 1
        and (sigma is None or sigma.shape[0] == 1)
        and (weights is None or weights.shape[0] == 1)
    )
    open_solver(&solver, method, tol, m, n, tables.shape[1], False)
    with nogil:
        for k in range(first, stop):
            design = Strided(<const char*> &A[k % A.shape[0], 0, 0], A.strides[1], A.strides[2])
            deviations = row_of(sigma, k)
            if k == first or not shares_design:
                is_regular = load_design(
                    form, design, deviations, row_of(weights, k), m, method == EXCHANGE
                )
            curve = Curve(<const Piece*> &tables[k % tables.shape[0], 0, 0], tables.shape[1])
            if not (
                is_regular
                and load_observations(form, row_of(Y, k), deviations)
                and solve_loaded(&solver, curve, origin)
            ):
                continue
            memcpy(&x[k, 0], form.x, n * sizeof(double))
            objective[k], gap[k], scale[k] = solver.objective, solver.gap, solver.scale
            steps[k] = form.steps
            if residuals is not None:
                write_residuals(form, design, row_of(Y, k), deviations, &residuals[k, 0], m)
            if is_sequence:
                origin = &x[k, 0]
    close_pool(&solver.pool)


def gap_of(
    const double[:, :] A, const double[:] y, const double[:] weights, const double[:, ::1] table,
    int method, const double[::1] x
):
    """The gap of any x against the optimum's dual point, so that tests can judge the judge."""
    cdef Py_ssize_t m = A.shape[0], n = A.shape[1]
    cdef Solver solver
    cdef Form* form = &solver.form
    cdef Strided design = Strided(<const char*> &A[0, 0], A.strides[0], A.strides[1])
    cdef Strided none = Strided(NULL, 0, 0)
    open_solver(&solver, method, 1e-9, m, n, table.shape[0], False)
    try:
        if not (
            load_design(form, design, none, vector_of(weights), m, method == EXCHANGE)
            and load_observations(form, vector_of(y), none)
            and solve_loaded(&solver, curve_of(table), NULL)
        ):
            return None
        unit = form.unit
        memcpy(form.x, &x[0], n * sizeof(double))
        evaluate(form)
        change_unit(form, unit)
        return judge(&solver, curve_of(table))
    finally:
        close_pool(&solver.pool)
