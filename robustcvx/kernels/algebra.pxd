# Dense linear algebra for small matrices. Square matrices are stored row by row.

from libc.math cimport sqrt

cdef extern from "vectors.h" nogil:
    double dot(const double* a, const double* b, Py_ssize_t count)
    double weighted_dot(const double* a, const double* w, const double* b, Py_ssize_t count)
    double dot_magnitudes(const double* a, const double* b, Py_ssize_t count)
    void add_multiple(double* total, double factor, const double* a, Py_ssize_t count)
    void add_product(
        double* total, double factor, const double* M, Py_ssize_t stride, const double* u,
        Py_ssize_t columns, Py_ssize_t count
    )
    void add_magnitudes(double* total, double factor, const double* a, Py_ssize_t count)
    void multiply(double* product, const double* a, const double* b, Py_ssize_t count)


cdef inline void fill(double* values, double value, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = value


cdef inline bint cholesky(double* H, Py_ssize_t n, double least) noexcept nogil:
    """Overwrite the lower triangle of H by L, with H = L Lᵀ.

    False if a pivot falls to `least` times its diagonal entry: the columns are near dependent.
    """
    cdef Py_ssize_t i, j, k
    cdef double rest
    for i in range(n):
        for j in range(i + 1):
            rest = H[i * n + j]
            for k in range(j):
                rest -= H[i * n + k] * H[j * n + k]
            if j < i:
                H[i * n + j] = rest / H[j * n + j]
            elif rest > least * H[i * n + i] and rest > 0:
                H[i * n + i] = sqrt(rest)
            else:
                return False
    return True


cdef inline void solve_lower(const double* L, double* x, Py_ssize_t n) noexcept nogil:
    """Overwrite x by L⁻¹x."""
    cdef Py_ssize_t i, k
    cdef double rest
    for i in range(n):
        rest = x[i]
        for k in range(i):
            rest -= L[i * n + k] * x[k]
        x[i] = rest / L[i * n + i]


cdef inline void solve_upper(const double* L, double* x, Py_ssize_t n) noexcept nogil:
    """Overwrite x by L⁻ᵀx."""
    cdef Py_ssize_t i, k
    cdef double known
    for i in range(n - 1, -1, -1):
        known = x[i] / L[i * n + i]
        x[i] = known
        for k in range(i):
            x[k] -= L[i * n + k] * known


cdef inline void cholesky_solve(const double* L, double* x, Py_ssize_t n) noexcept nogil:
    """Overwrite x by (L Lᵀ)⁻¹x."""
    solve_lower(L, x, n)
    solve_upper(L, x, n)
