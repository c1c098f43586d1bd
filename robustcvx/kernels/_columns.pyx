"""The lasso on a quadratic model, column by column. `columns.py` checks the arguments."""

import numpy as np

from libc.math cimport fabs, hypot
from libc.string cimport memcpy, memmove

from robustcvx.kernels.algebra cimport (
    add_multiple, cholesky, cholesky_solve, dot, fill, weighted_dot
)


cdef enum:
    # Iterates that one extrapolation combines, as Bertrand and Massias recommend.
    MEMORY = 5
    # Rows that are copied together, so that each cache line of a row-major matrix is read once.
    COPIED_ROWS = 128


def copy_columns(const double[:, :] A, const Py_ssize_t[::1] columns, double[:, ::1] copy):
    """copy = A[:, columns]ᵀ."""
    cdef Py_ssize_t i, k, first = 0, m = A.shape[0], count = columns.shape[0]
    cdef Py_ssize_t block = m if A.strides[0] == sizeof(double) else COPIED_ROWS
    with nogil:
        while first < m:
            for k in range(count):
                for i in range(first, min(first + block, m)):
                    copy[k, i] = A[i, columns[k]]
            first += block


cdef class Model:
    """Minimise ½ fᵀD f − gᵀs + Σ lassoⱼ|xⱼ + sⱼ| + ridgeⱼ(xⱼ + sⱼ)²/2 over s, where f = A s.

    Column j of A is `cells[starts[j]:starts[j + 1]]`, on the `rows` given, or else on all.
    """

    cdef const double[::1] cells, D, g, x, lasso, ridge, lengths
    cdef const Py_ssize_t[::1] starts, rows
    cdef double[::1] s, f, diagonal
    cdef double[:, ::1] steps, changes
    cdef bint is_sparse
    cdef Py_ssize_t m, n

    def __init__(self, cells, starts, rows, lengths, D, g, x, lasso, ridge, s, f):
        self.cells, self.starts, self.rows, self.is_sparse = cells, starts, rows, rows is not None
        self.lengths, self.D, self.g, self.x, self.lasso, self.ridge = lengths, D, g, x, lasso, ridge
        self.s, self.f, self.m, self.n = s, f, len(f), len(s)
        self.diagonal = np.full(self.n, -1.0)
        self.steps, self.changes = np.empty((MEMORY + 2, self.n)), np.empty((MEMORY + 2, self.m))

    cdef double product(self, Py_ssize_t j, bint with_itself) noexcept nogil:
        """AⱼᵀD f, or AⱼᵀD Aⱼ."""
        cdef Py_ssize_t i, k
        cdef double total = 0
        cdef const double* column
        if not self.is_sparse:
            column = &self.cells[self.starts[j]]
            if with_itself:
                return weighted_dot(column, &self.D[0], column, self.m)
            return weighted_dot(column, &self.D[0], &self.f[0], self.m)
        for k in range(self.starts[j], self.starts[j + 1]):
            i = self.rows[k]
            total += self.cells[k] * self.D[i] * (self.cells[k] if with_itself else self.f[i])
        return total

    cdef double update(self, Py_ssize_t j) noexcept nogil:
        """Minimise over sⱼ, by soft thresholding. Returns how far from that its gradient was."""
        cdef Py_ssize_t k
        cdef double now = self.x[j] + self.s[j], slope = self.g[j] - self.product(j, False)
        cdef double curvature, at_zero, change
        if now == 0 and fabs(slope) <= self.lasso[j]:
            return 0
        if self.diagonal[j] < 0:
            self.diagonal[j] = self.product(j, True)
        curvature, at_zero = self.diagonal[j] + self.ridge[j], slope + self.diagonal[j] * now
        if fabs(at_zero) <= self.lasso[j]:
            change, self.s[j] = -now, -self.x[j]
        else:
            slope -= self.ridge[j] * now + (self.lasso[j] if at_zero > 0 else -self.lasso[j])
            change = slope / curvature
            self.s[j] += change
        if self.is_sparse:
            for k in range(self.starts[j], self.starts[j + 1]):
                self.f[self.rows[k]] += change * self.cells[k]
        else:
            add_multiple(&self.f[0], change, &self.cells[self.starts[j]], self.m)
        return fabs(change) * curvature / self.lengths[j]

    cdef double sweep(self, bint is_full) noexcept nogil:
        cdef Py_ssize_t j
        cdef double worst = 0
        for j in range(self.n):
            if is_full or self.x[j] + self.s[j] != 0:
                worst = max(worst, self.update(j))
        return worst

    cdef void extrapolate(self) noexcept nogil:
        """Move to the mix of the last iterates whose mixed differences are shortest, if it is lower.

        Bertrand and Massias (2021), "Anderson acceleration of coordinate descent", AISTATS.
        """
        cdef double gram[MEMORY * MEMORY]
        cdef double shares[MEMORY]
        cdef Py_ssize_t a, b, j
        cdef double total = 0, rise, now, moved
        cdef double* ds = &self.steps[MEMORY + 1, 0]
        cdef double* df = &self.changes[MEMORY + 1, 0]
        # From here on, row a holds iterate a less iterate a + 1.
        for a in range(MEMORY):
            add_multiple(&self.steps[a, 0], -1, &self.steps[a + 1, 0], self.n)
            add_multiple(&self.changes[a, 0], -1, &self.changes[a + 1, 0], self.m)
        for a in range(MEMORY):
            shares[a] = 1
            for b in range(a + 1):
                gram[a * MEMORY + b] = weighted_dot(
                    &self.changes[a, 0], &self.D[0], &self.changes[b, 0], self.m
                )
            gram[a * MEMORY + a] *= 1 + 1e-10
        if not cholesky(gram, MEMORY, 1e-14):
            return
        cholesky_solve(gram, shares, MEMORY)
        for a in range(MEMORY):
            total += shares[a]
        fill(ds, 0, self.n)
        fill(df, 0, self.m)
        moved = 0
        for a in range(1, MEMORY):
            moved += shares[a - 1] / total
            add_multiple(ds, moved, &self.steps[a, 0], self.n)
            add_multiple(df, moved, &self.changes[a, 0], self.m)
        rise = weighted_dot(df, &self.D[0], &self.f[0], self.m)
        rise += weighted_dot(df, &self.D[0], df, self.m) / 2
        for j in range(self.n):
            now = self.x[j] + self.s[j]
            rise += ds[j] * (self.ridge[j] * (now + ds[j] / 2) - self.g[j])
            if now * (now + ds[j]) > 0:
                rise += self.lasso[j] * (ds[j] if now > 0 else -ds[j])
            else:
                rise += self.lasso[j] * (fabs(now + ds[j]) - fabs(now))
        if rise < 0:
            add_multiple(&self.s[0], 1, ds, self.n)
            add_multiple(&self.f[0], 1, df, self.m)

    cdef void remember(self, Py_ssize_t place) noexcept nogil:
        memcpy(&self.steps[place, 0], &self.s[0], self.n * sizeof(double))
        memcpy(&self.changes[place, 0], &self.f[0], self.m * sizeof(double))

    def descend(self, double target, Py_ssize_t most_sweeps):
        """Sweep until no gradient, over its column's length, is off by more than `target`.

        Most sweeps skip the zeros, and one over all columns comes first and last. Returns how far
        off the last one was.
        """
        cdef Py_ssize_t place, done = 0
        cdef double worst
        with nogil:
            while True:
                worst = self.sweep(True)
                if not worst > target or done >= most_sweeps:
                    break
                self.remember(0)
                for place in range(1, MEMORY + 1):
                    done += 1
                    if not self.sweep(False) > target:
                        break
                    self.remember(place)
                else:
                    self.extrapolate()
        return worst


cdef void delete_column(double* U, Py_ssize_t stride, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Take unknown k out of the factor UᵀU, and make U triangular again by Givens rotations."""
    cdef Py_ssize_t i, j
    cdef double length, cosine, sine, value
    cdef double* upper
    cdef double* lower
    for i in range(n):
        j = max(k, i - 1)
        memmove(U + i * stride + j, U + i * stride + j + 1, (n - 1 - j) * sizeof(double))
    for i in range(k, n - 1):
        upper, lower = U + i * stride, U + (i + 1) * stride
        length = hypot(upper[i], lower[i])
        cosine, sine = upper[i] / length, lower[i] / length
        for j in range(i, n - 1):
            value = upper[j]
            upper[j] = cosine * value + sine * lower[j]
            lower[j] = cosine * lower[j] - sine * value


def minimise_within_signs(double[:, ::1] U, double[::1] slopes, const double[::1] values):
    """The s that minimises ½ sᵀUᵀU s − slopesᵀs, with each `values + s` held at 0 once it gets there.

    An infinite value is never held. U and `slopes` are overwritten.
    """
    cdef Py_ssize_t i, first, n = U.shape[0], stride = U.shape[0]
    cdef Py_ssize_t[::1] left = np.arange(n, dtype=np.intp)
    cdef double[::1] s = np.zeros(n), way = np.empty(n + 1)
    cdef double share, now
    cdef double* cells = &U[0, 0]
    with nogil:
        while n:
            memcpy(&way[0], &slopes[0], n * sizeof(double))
            for i in range(n):
                way[i] /= U[i, i]
                add_multiple(&way[i + 1], -way[i], cells + i * stride + i + 1, n - 1 - i)
            for i in range(n - 1, -1, -1):
                way[i] = (way[i] - dot(cells + i * stride + i + 1, &way[i + 1], n - 1 - i)) / U[i, i]
            first, share = -1, 1
            for i in range(n):
                now = values[left[i]] + s[left[i]]
                if values[left[i]] * way[i] < 0 and fabs(now) < share * fabs(way[i]):
                    first, share = i, fabs(now / way[i])
            for i in range(n):
                s[left[i]] += share * way[i]
                slopes[i] *= 1 - share
            if first < 0:
                break
            s[left[first]] = -values[left[first]]
            delete_column(cells, stride, n, first)
            n -= 1
            for i in range(first, n):
                left[i], slopes[i] = left[i + 1], slopes[i + 1]
    return np.asarray(s)
