# Minimise max |t − G u| by the exchange method, which is the simplex on the dual programme.
#
# Stiefel (1959), "Über diskrete und lineare Tschebyscheff-Approximationen", Numerische Mathematik
# 1, 1–28. A reference of n + 1 rows is held at ± one level: signᵢ Gᵢu + level = signᵢ tᵢ. The last
# row of that system's inverse holds the dual point's shares, which sum to one. The worst other row
# replaces the first whose share would turn negative, and that raises the level.

from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy

from robustcvx.kernels.algebra cimport add_multiple, add_product, fill
from robustcvx.kernels.memory cimport Pool, doubles, indices
from robustcvx.kernels.pivoting cimport exchange, short_dot
from robustcvx.kernels.scaling cimport Form, count_step, fitted_change, take_step
from robustcvx.kernels.simplex cimport scatter


cdef struct Reference:
    Py_ssize_t* rows
    double* signs
    double* inverse  # column j starts at j (n + 1)
    double* shares
    double* point  # u, then the level
    double* row
    double* parts


cdef inline void allocate_reference(Reference* reference, Pool* pool, Py_ssize_t n) noexcept nogil:
    reference.rows, reference.inverse = indices(pool, n + 1), doubles(pool, (n + 1) * (n + 1))
    reference.signs, reference.shares = doubles(pool, n + 1), doubles(pool, n + 1)
    reference.point, reference.row = doubles(pool, n + 1), doubles(pool, n + 1)
    reference.parts = doubles(pool, n + 1)


cdef inline Py_ssize_t place_of_largest(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, place = 0
    cdef double largest = -1
    for i in range(count):
        if fabs(values[i]) > largest:
            place, largest = i, fabs(values[i])
    return place


cdef inline void load_row(Reference* reference, Form* form, Py_ssize_t i, double sign) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(form.n):
        reference.row[k] = sign * form.G[k * form.m + i]
    reference.row[form.n] = 1


cdef inline void replace_row(
    Reference* reference, Form* form, Py_ssize_t j, Py_ssize_t i, double sign
) noexcept nogil:
    load_row(reference, form, i, sign)
    exchange(reference.inverse, reference.row, j, form.n + 1)
    reference.rows[j], reference.signs[j] = i, sign


cdef inline void first_reference(Reference* reference, Form* form) noexcept nogil:
    """n independent rows by partial pivoting, and the first again with the other sign."""
    cdef Py_ssize_t j, n = form.n, size = n + 1
    fill(reference.inverse, 0, size * size)
    for j in range(size):
        reference.inverse[j * size + j] = 1
    for j in range(n):
        fitted_change(form, reference.inverse + j * size, form.first)
        replace_row(reference, form, j, place_of_largest(form.first, form.m), 1)
    replace_row(reference, form, n, reference.rows[0], -1)
    for j in range(size):
        # The perturbation breaks ties among the shares that are zero.
        reference.shares[j] = reference.inverse[j * size + n] + 1e-12 * (2 + scatter(j))


cdef inline void level_reference(Reference* reference, Form* form) noexcept nogil:
    """Correct the point so that it solves the reference's equations."""
    cdef Py_ssize_t j, size = form.n + 1
    for j in range(size):
        load_row(reference, form, reference.rows[j], reference.signs[j])
        reference.parts[j] = reference.signs[j] * form.t[reference.rows[j]]
        reference.parts[j] -= short_dot(reference.row, reference.point, size)
    add_product(reference.point, 1, reference.inverse, size, reference.parts, size, size)


cdef inline bint minimise_largest(Reference* reference, Form* form) noexcept nogil:
    """Move x to the minimax fit, and set z. False if none was found."""
    cdef double least_excess = 1e-13, least_pivot = 1e-9, sign, taken, worst_size
    cdef Py_ssize_t j, worst, leaving, n = form.n, size = n + 1
    cdef double* residuals = form.second
    first_reference(reference, form)
    fill(reference.point, 0, size)
    while True:
        level_reference(reference, form)
        memcpy(residuals, form.t, form.m * sizeof(double))
        add_product(residuals, -1, form.G, form.m, reference.point, n, form.m)
        worst = place_of_largest(residuals, form.m)
        worst_size, sign = fabs(residuals[worst]), copysign(1, residuals[worst])
        if not count_step(form, worst_size):
            return False
        if not worst_size > reference.point[n] + least_excess:
            break
        load_row(reference, form, worst, sign)
        leaving, taken = -1, INFINITY
        for j in range(size):
            reference.parts[j] = short_dot(reference.row, reference.inverse + j * size, size)
            if reference.parts[j] > least_pivot and reference.shares[j] < taken * reference.parts[j]:
                leaving, taken = j, reference.shares[j] / reference.parts[j]
        if leaving < 0:
            return False
        add_multiple(reference.shares, -taken, reference.parts, size)
        reference.shares[leaving] = taken
        replace_row(reference, form, leaving, worst, sign)
    level_reference(reference, form)
    memcpy(form.u, reference.point, n * sizeof(double))
    take_step(form, form.unit)
    read_shares(reference, form)
    return True


cdef inline void read_shares(Reference* reference, Form* form) noexcept nogil:
    """Set z from the unperturbed shares, refined once."""
    cdef Py_ssize_t j, size = form.n + 1
    cdef double share
    cdef double* miss = reference.point
    fill(form.z, 0, form.m)
    fill(miss, 0, size)
    miss[form.n] = 1
    for _ in range(2):
        for j in range(size):
            reference.shares[j] = short_dot(miss, reference.inverse + j * size, size)
        for j in range(size):
            share = reference.shares[j]
            form.z[reference.rows[j]] += reference.signs[j] * share
            load_row(reference, form, reference.rows[j], reference.signs[j])
            add_multiple(miss, -share, reference.row, size)
