# Minimise a piecewise linear form, by the simplex on a working set of rows.
#
# A curve with K kinks makes K rows of each observation: kink k of observation i is row k m + i.
# Rows far from their kink only add a linear term, until one changes side (Portnoy and Koenker,
# 1997, "The Gaussian hare and the Laplacian tortoise", Statistical Science 12, 279–300). Since
# GᵀWG = I, steepest descent is close to Newton's method on the expected loss, and a few such steps
# show which rows are far.

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from robustcvx.kernels.algebra cimport add_multiple, dot, fill
from robustcvx.kernels.memory cimport Pool, indices
from robustcvx.kernels.pieces cimport Piece, curve_values
from robustcvx.kernels.pivoting cimport (
    OPTIMAL, OUT_OF_STEPS, Ending, Kinks, Search, Simplex, allocate_kinks, allocate_simplex,
    change_side, find_lowest_point, pivot_to_optimum, reset_basis, short_dot, slope_of
)
from robustcvx.kernels.scaling cimport Form, count_step, fitted_change, take_step
from robustcvx.kernels.selection cimport select


cdef enum:
    # With fewer rows than this, or than FEWEST_PER_UNKNOWN n, a working set saves nothing.
    FEWEST_AGGREGATED = 120
    FEWEST_PER_UNKNOWN = 16
    # The working set holds this many rows for each unknown, and for each that the last descent
    # step passed.
    KEPT_PER_UNKNOWN = 8
    KEPT_PER_PASSED = 4
    MOST_DESCENT_STEPS = 12
    RANKED_SAMPLE = 500


cdef struct Programme:
    Kinks whole
    Simplex simplex
    Py_ssize_t* origins  # the number in `whole` of each row of the working set
    Py_ssize_t* places  # the reverse, and −1 outside the working set
    double objective


cdef inline void allocate_programme(
    Programme* programme, Pool* pool, Py_ssize_t count, Py_ssize_t n
) noexcept nogil:
    allocate_kinks(&programme.whole, pool, count)
    allocate_simplex(&programme.simplex, pool, count, n)
    programme.origins, programme.places = indices(pool, count), indices(pool, count)


cdef inline double scatter(uint64_t index) noexcept nogil:
    """A fixed number in [−1, 1) without a pattern: the index, mixed as in SplitMix64."""
    index = (index + 1) * 0x9E3779B97F4A7C15ULL
    index = (index ^ (index >> 30)) * 0xBF58476D1CE4E5B9ULL
    return <double> <long long> (index >> 11) / 4503599627370496.0 - 1


cdef inline void list_kinks(Programme* programme, Form* form) noexcept nogil:
    # Ties would make the simplex cycle. This perturbation breaks them, and is left out of x.
    cdef double perturbation = 1e-11
    cdef Kinks* whole = &programme.whole
    cdef Py_ssize_t i, k, row, m = form.m
    cdef Piece piece
    whole.count = m * form.curve.count
    for k in range(form.curve.count):
        piece = form.pieces[k]
        for i in range(m):
            row = k * m + i
            whole.r[row] = form.t[i] - piece.knot + perturbation * scatter(row)
            whole.side[row] = copysign(1, whole.r[row])
            whole.low[row], whole.high[row] = form.w[i] * piece.low, form.w[i] * piece.high
        memcpy(whole.lengths + k * m, form.lengths, m * sizeof(double))
    programme.objective = 0
    if form.history:
        curve_values(form.curve, form.t, form.first, m)
        programme.objective = dot(form.w, form.first, m)


cdef inline void add_up_slopes(Programme* programme, Form* form) noexcept nogil:
    """Set z to the weighted slopes of the rows outside the basis, and g to Gᵀz."""
    cdef Py_ssize_t i, k, m = form.m
    fill(form.z, 0, m)
    for k in range(form.curve.count):
        for i in range(m):
            form.z[i] += slope_of(&programme.whole, k * m + i)
    for k in range(form.n):
        programme.simplex.g[k] = dot(form.G + k * m, form.z, m)


cdef inline void set_rates(Programme* programme, Form* form, const double* step) noexcept nogil:
    cdef Py_ssize_t k
    cdef double* rates = programme.whole.rates
    fitted_change(form, step, rates)
    for k in range(1, form.curve.count):
        memcpy(rates + k * form.m, rates, form.m * sizeof(double))


cdef inline Py_ssize_t descend(Programme* programme, Form* form) noexcept nogil:
    """Steepest descent while it passes many rows. Returns how many the last step passed."""
    cdef Kinks* whole = &programme.whole
    cdef Search* search = &programme.simplex.search
    cdef double* g = programme.simplex.g
    cdef Py_ssize_t i, j, k, passed = whole.count, n = form.n
    cdef double square, change
    for _ in range(MOST_DESCENT_STEPS):
        square = dot(g, g, n)
        set_rates(programme, form, g)
        if not (square > 0 and find_lowest_point(search, whole, square, sqrt(square))):
            break
        programme.objective -= search.decrease
        count_step(form, programme.objective)
        add_multiple(whole.r, -search.length, whole.rates, whole.count)
        add_multiple(form.u, search.length, g, n)
        passed = search.passed
        for k in range(passed):
            whole.side[search.items[k]] *= -1
        if 32 * passed > whole.count:
            add_up_slopes(programme, form)
        else:
            for k in range(passed):
                i = search.items[k]
                change = whole.side[i] * (whole.high[i] - whole.low[i])
                i %= form.m
                for j in range(n):
                    g[j] += change * form.G[j * form.m + i]
        if passed <= 2 * n + whole.count // 500:
            break
    return passed


cdef inline void admit(Programme* programme, Form* form, Py_ssize_t row) noexcept nogil:
    """Copy a row into the working set."""
    cdef Simplex* simplex = &programme.simplex
    cdef Kinks* kinks = &simplex.kinks
    cdef Kinks* whole = &programme.whole
    cdef Py_ssize_t j, place = kinks.count, i = row if row < form.m else row % form.m
    kinks.count += 1
    programme.origins[place], programme.places[row] = row, place
    kinks.r[place], kinks.side[place] = whole.r[row], whole.side[row]
    kinks.low[place], kinks.high[place] = whole.low[row], whole.high[row]
    kinks.lengths[place] = whole.lengths[row]
    for j in range(form.n):
        simplex.H[j * simplex.stride + place] = form.G[j * form.m + i]


cdef inline void choose_working_set(Programme* programme, Form* form, Py_ssize_t size) noexcept nogil:
    """About `size` rows: those whose kink the shortest step could reach."""
    cdef Kinks* whole = &programme.whole
    cdef double* distances = programme.simplex.search.keys
    cdef Py_ssize_t row = 0, count = 0, stride = min(whole.count // RANKED_SAMPLE, size // 40) | 1
    cdef double radius = INFINITY
    if 2 * size < whole.count:
        while row < whole.count:
            distances[count] = fabs(whole.r[row]) / (whole.lengths[row] + 1e-200)
            count, row = count + 1, row + stride
        radius = select(distances, count, size * count // whole.count)
    programme.simplex.kinks.count = 0
    for row in range(whole.count):
        programme.places[row] = -1
        if not fabs(whole.r[row]) > radius * whole.lengths[row]:
            admit(programme, form, row)
    reset_basis(&programme.simplex)
    programme.simplex.objective = programme.objective


cdef inline Py_ssize_t admit_crossed(Programme* programme, Form* form) noexcept nogil:
    """Take in the rows outside the working set that have changed side, and count them."""
    cdef Kinks* whole = &programme.whole
    cdef Simplex* simplex = &programme.simplex
    cdef Py_ssize_t row, before = simplex.kinks.count
    cdef double r
    if before == whole.count:
        return 0
    set_rates(programme, form, simplex.v)
    for row in range(whole.count):
        r = whole.r[row] - whole.rates[row]
        if r * whole.side[row] < 0 and programme.places[row] < 0:
            admit(programme, form, row)
            simplex.kinks.r[programme.places[row]] = r
            simplex.objective += (whole.high[row] - whole.low[row]) * fabs(r)
            change_side(simplex, programme.places[row], -whole.side[row])
    return simplex.kinks.count - before


cdef inline bint minimise_kinks(Programme* programme, Form* form) noexcept nogil:
    """Move x to an optimal vertex, and set z. False if none was found."""
    cdef Simplex* simplex = &programme.simplex
    cdef Py_ssize_t size, crossed, n = form.n
    cdef double least_fall = 1e-14 * sqrt(<double> form.m)
    cdef Ending ending
    list_kinks(programme, form)
    add_up_slopes(programme, form)
    fill(form.u, 0, n)
    size, simplex.search.curvature = programme.whole.count, 0
    if size > max(FEWEST_AGGREGATED, FEWEST_PER_UNKNOWN * n):
        size = KEPT_PER_PASSED * descend(programme, form) + KEPT_PER_UNKNOWN * n + size // 200
    while True:
        choose_working_set(programme, form, size)
        while True:
            ending = pivot_to_optimum(simplex, form, least_fall)
            crossed = admit_crossed(programme, form) if ending == OPTIMAL else size
            if not 0 < crossed < size:
                break
        if not crossed:
            read_vertex(programme, form)
            return True
        if ending == OUT_OF_STEPS or 2 * size >= programme.whole.count:
            return False
        # The working set was too small to hold the fit near its start.
        size *= 3
        add_up_slopes(programme, form)


cdef inline void read_vertex(Programme* programme, Form* form) noexcept nogil:
    """x from the basis rows as the user gave them, and z from Gᵀz = 0. Both are refined once."""
    cdef Simplex* simplex = &programme.simplex
    cdef Py_ssize_t i, j, k, row, m = form.m, n = form.n
    cdef double miss
    for k in range(simplex.kinks.count):
        programme.whole.side[programme.origins[k]] = simplex.kinks.side[k]
    add_up_slopes(programme, form)
    # From zero, a vertex that is zero comes out exactly.
    fill(form.x, 0, n)
    for _ in range(3):
        fill(form.u, 0, n)
        for j in range(n):
            row = programme.origins[simplex.basis[j]]
            i = row % m
            miss = form.y[i] - form.pieces[row // m].knot * form.unit
            for k in range(n):
                miss -= form.A[k * m + i] * form.x[k]
            for k in range(n):
                form.u[k] += miss * simplex.edges[j * n + k]
        take_step(form, 1)
    for _ in range(2):
        for j in range(n):
            simplex.row[j] = -short_dot(simplex.g, simplex.edges + j * n, n)
        for j in range(n):
            i = programme.origins[simplex.basis[j]] % m
            form.z[i] += simplex.row[j]
            for k in range(n):
                simplex.g[k] += simplex.row[j] * form.G[k * m + i]
    for i in range(m):
        form.z[i] /= form.w[i]
