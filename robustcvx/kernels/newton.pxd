# Newton's method for a form without kinks, and the fixed point of Huber's scale.
#
# With s = φ′(t) and D = φ″(t), the step solves GᵀWDG u = GᵀWs. So z = s − D G u, the slopes after
# the step to first order, has Gᵀ(w z) = 0 wherever x is: it is the dual point. For Huber's loss the
# method ends in finitely many steps (Madsen and Nielsen, 1990, "Finite algorithms for robust linear
# regression", BIT 30, 682–699).

from libc.math cimport INFINITY, copysign, fabs, sqrt

from robustcvx.kernels.algebra cimport add_multiple, cholesky, cholesky_solve, dot, multiply
from robustcvx.kernels.memory cimport Pool, doubles
from robustcvx.kernels.pieces cimport curve_curvatures, curve_slopes, curve_values
from robustcvx.kernels.scaling cimport Form, count_step, fitted_change, project
from robustcvx.kernels.selection cimport weighted_select


cdef enum:
    MOST_TRIALS = 60
    MOST_SCALES = 40


cdef struct Newton:
    double* hessian  # its Cholesky factor
    double* step
    double* curvatures
    double* change  # G step


cdef inline void allocate_newton(
    Newton* newton, Pool* pool, Py_ssize_t m, Py_ssize_t n
) noexcept nogil:
    newton.hessian, newton.step = doubles(pool, n * n), doubles(pool, n)
    newton.curvatures, newton.change = doubles(pool, m), doubles(pool, m)


cdef inline bint factor_hessian(Newton* newton, Form* form) noexcept nogil:
    """Set z to the slopes, and factor GᵀWDG.

    Straight and flat stretches get a trace of curvature, so that the matrix is regular.
    """
    cdef double straight = 1e-9, flat = 1e-13
    cdef Py_ssize_t i, j, k, m = form.m, n = form.n
    cdef double* D = newton.curvatures
    curve_slopes(form.curve, form.t, 1, form.z, m)
    curve_curvatures(form.curve, form.t, D, m)
    for i in range(m):
        D[i] += straight * fabs(form.z[i]) / (1 + fabs(form.t[i]))
    if form.pieces[0].exponent == 0 or form.pieces[0].exponent > 2:
        flat = flat * dot(D, form.w, m) / m or 1.0
        for i in range(m):
            D[i] = D[i] if form.z[i] and not form.pieces[0].exponent else D[i] + flat
    multiply(form.second, form.w, D, m)
    for j in range(n):
        multiply(form.first, form.second, form.G + j * m, m)
        for k in range(j + 1):
            newton.hessian[j * n + k] = dot(form.first, form.G + k * m, m)
    return cholesky(newton.hessian, n, 1e-16)


cdef inline double step_length(Newton* newton, Form* form, double descent) noexcept nogil:
    """An α at which the rate of fall along the step is down from `descent` to about zero.

    Newton's method on that rate, within a bracket that every third trial splits.
    """
    cdef Py_ssize_t i, turn, m = form.m
    cdef double trial = 1, short = 0, long = INFINITY, left, guess
    cdef double* pull = form.third
    multiply(pull, form.w, newton.change, m)
    for turn in range(MOST_TRIALS):
        for i in range(m):
            form.first[i] = form.t[i] - trial * newton.change[i]
        curve_slopes(form.curve, form.first, 1, form.second, m)
        left = dot(pull, form.second, m)
        if -1e-3 * descent <= left <= 0.1 * descent:
            return trial
        if left > 0:
            short = trial
        else:
            long = trial
        if long <= short * (1 + 1e-9):
            break
        curve_curvatures(form.curve, form.first, form.second, m)
        multiply(form.first, form.second, newton.change, m)
        guess = trial + left / dot(pull, form.first, m)
        if short < guess < min(long, 8 * trial) and turn % 3 < 2:
            trial = guess
        else:
            trial = min(sqrt(short * long), 4 * short) if short else long / 16
    return short


cdef inline void advance(Newton* newton, Form* form, double length) noexcept nogil:
    add_multiple(form.u, length, newton.step, form.n)
    add_multiple(form.t, -length, newton.change, form.m)


cdef inline bint minimise_smooth(Newton* newton, Form* form) noexcept nogil:
    """Add the way to the minimum to u, and set t and z there. False if it was not reached."""
    # The Newton decrement, over the objective's size, at which one more step gives all digits.
    cdef double least_decrement = 1e-20, descent, size, objective = 0
    cdef Py_ssize_t i, m = form.m
    cdef bint has_converged = False
    while not has_converged:
        if not factor_hessian(newton, form):
            return False
        project(form, form.z, newton.step)
        cholesky_solve(newton.hessian, newton.step, form.n)
        fitted_change(form, newton.step, newton.change)
        descent = dot(form.first, newton.change, m)
        for i in range(m):
            form.second[i] = min(fabs(form.t[i]), 10.0) * fabs(form.z[i])
            form.z[i] -= newton.curvatures[i] * newton.change[i]
        size = dot(form.w, form.second, m)
        has_converged = not descent > least_decrement * size
        if not has_converged:
            advance(newton, form, step_length(newton, form, descent))
        elif dot(newton.step, newton.step, form.n) < 1e-12:
            advance(newton, form, 1)
        if form.history:
            curve_values(form.curve, form.t, form.first, m)
            objective = dot(form.w, form.first, m)
        if not count_step(form, objective):
            return False
    return True


cdef inline double median_residual(Form* form, Py_ssize_t* middle) noexcept nogil:
    """The weighted median of |t|, which is the mean over the two rows put into `middle`."""
    cdef Py_ssize_t i, place, upper, m = form.m
    cdef double half = m / 2.0, passed = 0
    for i in range(m):
        form.first[i], form.items[i] = fabs(form.t[i]), i
    place = min(weighted_select(form.first, form.items, form.w, m, half * (1 - 1e-12)), m - 1)
    for i in range(place + 1):
        passed += form.w[form.items[i]]
    upper = place
    if passed < half * (1 + 1e-12) and place + 1 < m:
        upper = place + 1
        for i in range(place + 2, m):
            if form.first[i] < form.first[upper]:
                upper = i
    middle[0], middle[1] = form.items[place], form.items[upper]
    return (form.first[place] + form.first[upper]) / 2


cdef inline void set_threshold(Form* form, double threshold) noexcept nogil:
    form.pieces[0].high = threshold / form.pieces[0].softness
    form.pieces[0].low = -form.pieces[0].high


cdef inline bint minimise_with_scale(Newton* newton, Form* form, double factor) noexcept nogil:
    """Huber's fit at the fixed point h = factor · median|t|, or on the way to a far smaller h.

    While the same rows stay within h, the fit solves GᵀWDG u = const + h GᵀW sign(t)/softness over
    the rows beyond. So the median is linear in h, and Newton's steps on h end exactly.
    """
    cdef Py_ssize_t i
    cdef Py_ssize_t middle[2]
    cdef double h = factor * median_residual(form, middle), below = 0, above = INFINITY
    cdef double miss, growth, guess, least = 1e-5 * h
    for _ in range(MOST_SCALES):
        set_threshold(form, h)
        if not (h > 0 and minimise_smooth(newton, form)):
            return False
        miss = factor * median_residual(form, middle) - h
        if fabs(miss) <= 1e-12 * h or above - below <= 1e-12 * h or h < least:
            return True
        if miss > 0:
            below = h
        else:
            above = h
        for i in range(form.m):
            form.second[i] = copysign(fabs(form.t[i]) > h, form.t[i]) / form.pieces[0].softness
        project(form, form.second, newton.step)
        cholesky_solve(newton.hessian, newton.step, form.n)
        fitted_change(form, newton.step, newton.change)
        growth = 0
        for i in range(2):
            growth -= copysign(0.5, form.t[middle[i]]) * newton.change[middle[i]]
        # Short steps reach the fixed point that plain iteration would, where there are several.
        guess = h + miss / max(1 - factor * growth, 0.1)
        guess = min(max(guess, min(h / 2, h + miss)), 2 * h)
        h = guess if below < guess < above else sqrt(below * above)
    return False
