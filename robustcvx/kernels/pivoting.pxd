# The long-step simplex for Σ max(lowᵢ rᵢ, highᵢ rᵢ) − cᵀv with r = offset − H v.
#
# Barrodale and Roberts (1973), "An improved algorithm for discrete l1 linear approximation", SIAM
# Journal on Numerical Analysis 10, 839–848, in revised form.
#
# A vertex holds n rows, the basis B, at r = 0. Column j of B⁻¹ is the edge e that frees row j
# alone. With g = c + Σ slopeᵢ Hᵢ over the other rows, the objective falls along e at the rate
# gᵀe + lowⱼ, and along −e at −gᵀe − highⱼ. Each row that the edge carries through zero lowers that
# rate by (highᵢ − lowᵢ)|Hᵢe|, so the lowest point is a weighted quantile of the crossings.
#
# The start need not be a vertex: the basis begins as the coordinate planes, which cost nothing
# to leave, and these leave first.

from libc.math cimport sqrt

from robustcvx.kernels.algebra cimport add_multiple, add_product, dot, fill
from robustcvx.kernels.memory cimport Pool, doubles, indices
from robustcvx.kernels.scaling cimport Form, count_step
from robustcvx.kernels.selection cimport weighted_select


cdef enum Ending:
    OPTIMAL
    UNBOUNDED
    OUT_OF_STEPS


cdef struct Kinks:
    # Rows with one kink each, at r = 0.
    Py_ssize_t count
    double* r
    double* side  # the sign of r, kept apart from its rounding; 0 in the basis
    double* low
    double* high
    double* lengths
    double* rates  # H e along the current edge


cdef struct Search:
    # The crossings of one line search. The first `passed` items lie before its end.
    double* keys
    double* gains
    Py_ssize_t* items
    Py_ssize_t passed
    double length
    double decrease
    double curvature  # the rate of fall over the length, in the last search; 0 before the first


cdef struct Simplex:
    Kinks kinks
    Search search
    Py_ssize_t n, stride
    double* H  # column by column, `stride` apart
    double* edges  # edge j starts at j n
    Py_ssize_t* basis  # −1 for a coordinate plane
    double* g
    double* v
    double* row
    double objective


cdef inline void allocate_kinks(Kinks* kinks, Pool* pool, Py_ssize_t count) noexcept nogil:
    kinks.r, kinks.side = doubles(pool, count), doubles(pool, count)
    kinks.low, kinks.high = doubles(pool, count), doubles(pool, count)
    kinks.lengths, kinks.rates = doubles(pool, count), doubles(pool, count)


cdef inline void allocate_simplex(
    Simplex* simplex, Pool* pool, Py_ssize_t count, Py_ssize_t n
) noexcept nogil:
    allocate_kinks(&simplex.kinks, pool, count)
    simplex.search.keys, simplex.search.gains = doubles(pool, count), doubles(pool, count)
    simplex.search.items, simplex.basis = indices(pool, count), indices(pool, n)
    simplex.n, simplex.stride = n, count
    simplex.H, simplex.edges = doubles(pool, count * n), doubles(pool, n * n)
    simplex.g, simplex.v, simplex.row = doubles(pool, n), doubles(pool, n), doubles(pool, n)


cdef inline void reset_basis(Simplex* simplex) noexcept nogil:
    cdef Py_ssize_t j, n = simplex.n
    fill(simplex.edges, 0, n * n)
    fill(simplex.v, 0, n)
    for j in range(n):
        simplex.edges[j * n + j], simplex.basis[j] = 1, -1


cdef inline bint find_lowest_point(
    Search* search, Kinks* kinks, double fall, double edge_length
) noexcept nogil:
    """Follow r − α rates while the objective, falling at first at this rate, falls.

    False if it falls for ever. Only crossings within a reach are ranked, which is guessed from
    the last search and grows until it holds the lowest point.
    """
    cdef double unlimited = 1e200, least_pivot = 1e-11 * edge_length, reach = unlimited, rate, total
    cdef Py_ssize_t i, k, found, kept, attempt = 0
    cdef Py_ssize_t* items = search.items
    cdef const double* r = kinks.r
    cdef const double* side = kinks.side
    cdef const double* rates = kinks.rates
    if search.curvature > 0 and fall > 0:
        reach = min(3 * fall / (search.curvature * edge_length * edge_length), unlimited)
    # Where the edge ends on a level stretch, rounding must not carry it on.
    fall *= 1 - 1e-12
    while True:
        found, kept, total = 0, 0, 0
        for i in range(kinks.count):
            items[found] = i
            found += side[i] * (r[i] - reach * rates[i]) < 0
        for k in range(found):
            i = items[k]
            rate = side[i] * rates[i]
            if rate > least_pivot * kinks.lengths[i]:
                items[kept], search.keys[kept] = i, max(side[i] * r[i], 0.0) / rate
                search.gains[i] = (kinks.high[i] - kinks.low[i]) * rate
                total += search.gains[i]
                kept += 1
        if kept and total >= fall:
            break
        if reach >= unlimited:
            return False
        attempt += 1
        reach = min(6 * reach, unlimited) if attempt < 3 else unlimited
    search.passed = min(weighted_select(search.keys, items, search.gains, kept, fall), kept - 1)
    search.length = search.keys[search.passed]
    search.decrease = fall * search.length
    for k in range(search.passed):
        search.decrease -= search.gains[items[k]] * (search.length - search.keys[k])
    if search.length > 0 and fall > 0:
        rate = fall / (search.length * edge_length * edge_length)
        search.curvature = sqrt(rate * search.curvature) if search.curvature else rate
    return True


cdef inline double slope_of(Kinks* kinks, Py_ssize_t i) noexcept nogil:
    """The slope on the row's side, and 0 in the basis."""
    return max(kinks.side[i], 0.0) * kinks.high[i] + max(-kinks.side[i], 0.0) * kinks.low[i]


cdef inline void change_side(Simplex* simplex, Py_ssize_t i, double side) noexcept nogil:
    cdef Py_ssize_t j
    cdef double change = -slope_of(&simplex.kinks, i)
    simplex.kinks.side[i] = side
    change += slope_of(&simplex.kinks, i)
    for j in range(simplex.n):
        simplex.g[j] += change * simplex.H[j * simplex.stride + i]


cdef inline double short_dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """`dot`, without the cost of a call for a few entries."""
    cdef Py_ssize_t j
    cdef double total = 0
    if n >= 16:
        return dot(a, b, n)
    for j in range(n):
        total += a[j] * b[j]
    return total


cdef inline void exchange(double* edges, const double* row, Py_ssize_t j, Py_ssize_t n) noexcept nogil:
    """Update the columns of B⁻¹ for a new row j of B, by the Sherman–Morrison formula."""
    cdef Py_ssize_t i, k
    cdef double* edge = edges + j * n
    cdef double factor = 1 / short_dot(row, edge, n)
    for i in range(n):
        edge[i] *= factor
    for k in range(n):
        if k != j:
            factor = short_dot(row, edges + k * n, n)
            for i in range(n):
                edges[k * n + i] -= factor * edge[i]


cdef inline Py_ssize_t steepest_edge(
    Simplex* simplex, double least_fall, double* fall, double* way, double* length
) noexcept nogil:
    """The place in the basis whose edge falls fastest per unit of length; −1 if none falls."""
    cdef Py_ssize_t j, held, best = -1, n = simplex.n
    cdef double cost, forward, backward, own, square, steepest = least_fall * least_fall
    cdef bint has_planes = False
    for j in range(n):
        if simplex.basis[j] < 0:
            has_planes, steepest = True, -1
    for j in range(n):
        held = simplex.basis[j]
        if has_planes and held >= 0:
            continue
        cost = short_dot(simplex.g, simplex.edges + j * n, n)
        forward = cost + (simplex.kinks.low[held] if held >= 0 else 0.0)
        backward = -cost - (simplex.kinks.high[held] if held >= 0 else 0.0)
        own = max(forward, backward)
        if own >= 0:
            square = short_dot(simplex.edges + j * n, simplex.edges + j * n, n)
            if own * own > steepest * square:
                best, steepest = j, own * own / square
                fall[0], way[0], length[0] = own, 1.0 if forward >= backward else -1.0, sqrt(square)
    return best


cdef inline bint follow_edge(
    Simplex* simplex, Py_ssize_t j, double fall, double way, double length
) noexcept nogil:
    cdef Kinks* kinks = &simplex.kinks
    cdef Py_ssize_t n = simplex.n
    fill(kinks.rates, 0, kinks.count)
    add_product(kinks.rates, way, simplex.H, simplex.stride, simplex.edges + j * n, n, kinks.count)
    return find_lowest_point(&simplex.search, kinks, fall, length)


cdef inline Ending pivot_to_optimum(Simplex* simplex, Form* form, double least_fall) noexcept nogil:
    """Take steps until no edge falls faster than `least_fall`, which stands for rounding."""
    cdef Kinks* kinks = &simplex.kinks
    cdef Search* search = &simplex.search
    cdef Py_ssize_t j, k, entering, n = simplex.n
    cdef double fall = 0, way = 0, length = 0
    while True:
        j = steepest_edge(simplex, least_fall, &fall, &way, &length)
        if j < 0:
            for k in range(n):
                if simplex.basis[k] < 0:
                    return OUT_OF_STEPS
            return OPTIMAL
        if not follow_edge(simplex, j, fall, way, length):
            # A level edge may have all its rows the other way.
            way = -way
            if fall > least_fall * length or not follow_edge(simplex, j, 0, way, length):
                return UNBOUNDED
        simplex.objective -= search.decrease
        if not count_step(form, simplex.objective):
            return OUT_OF_STEPS
        add_multiple(kinks.r, -search.length, kinks.rates, kinks.count)
        add_multiple(simplex.v, way * search.length, simplex.edges + j * n, n)
        for k in range(search.passed):
            change_side(simplex, search.items[k], -kinks.side[search.items[k]])
        entering = search.items[search.passed]
        change_side(simplex, entering, 0)
        if simplex.basis[j] >= 0:
            change_side(simplex, simplex.basis[j], -way)
        kinks.r[entering], simplex.basis[j] = 0, entering
        for k in range(n):
            simplex.row[k] = simplex.H[k * simplex.stride + entering]
        exchange(simplex.edges, simplex.row, j, n)
