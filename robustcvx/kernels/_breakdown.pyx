"""The inner loops of Fast-S and Fast-LTS. `breakdown.py` describes and checks the arguments."""

from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from robustcvx.kernels.algebra cimport add_multiple, cholesky, cholesky_solve, dot, multiply
from robustcvx.kernels.selection cimport select, weighted_select

import numpy as np

cdef extern from "bisquare.h" nogil:
    double chi_sum(const double* t, const double* w, double reach, Py_ssize_t count)
    double chi_rate(const double* t, const double* w, double reach, Py_ssize_t count)
    void bisquare_weights(
        double* out, const double* t, const double* w, double reach, double bend, Py_ssize_t count
    )

cdef enum:
    BLOCK = 512  # rows that stay in the cache while all their columns are used
    GUESS_ROWS = 15  # residuals whose median is the first guess of a scale
    SCALE_STEPS = 400  # enough to cross the range of doubles by factors of ten
    NEWTON_PAUSE = 5  # reweighting steps after a Newton step has failed

# A row is independent of those before it if this share of its length lies outside their span.
cdef double INDEPENDENT = 1e-7
# Raises the diagonal, so that a direction which no row with weight determines stays as it is.
cdef double DAMPING = 1e-12
# Newton's steps begin once reweighting moves the fit by less than this many scales, and may go ten
# times as far. So they end in the minimum that reweighting would have reached.
cdef double NEWTON_FROM = 0.01


cdef inline uint64_t next_random(uint64_t* state) noexcept nogil:
    """SplitMix64: Steele, Lea and Flood (2014), "Fast splittable pseudorandom number generators"."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


def elemental_fits(const double[:, ::1] G, const double[::1] y, uint64_t seed, double[:, ::1] X):
    """Fill X with fits through n random rows each. G holds a row of the data in each of its rows.

    The directions N span the changes of x that keep the rows so far fitted. A new row a that one
    of them, d, does not annul is fitted by x += d (y − a·x)/(a·d), and d is then eliminated from
    the others. A row that all annul is passed over.
    """
    cdef Py_ssize_t m = G.shape[0], n = G.shape[1], sample, drawn, left, j, k, row, best
    cdef Py_ssize_t[::1] order = np.arange(m, dtype=np.intp)
    cdef double[:, ::1] N = np.empty((n, n))
    cdef double[::1] along = np.empty(n)
    cdef double length, pivot
    cdef const double* a
    with nogil:
        for sample in range(X.shape[0]):
            memset(&N[0, 0], 0, n * n * sizeof(double))
            for j in range(n):
                N[j, j], X[sample, j] = 1, 0
            left = n
            for drawn in range(m):
                k = drawn + <Py_ssize_t> (next_random(&seed) % <uint64_t> (m - drawn))
                row = order[k]
                order[k] = order[drawn]
                order[drawn] = row
                a, best, length = &G[row, 0], 0, 0
                for j in range(n):
                    length += fabs(a[j])
                for k in range(left):
                    along[k] = dot(a, &N[k, 0], n)
                    if fabs(along[k]) > fabs(along[best]):
                        best = k
                pivot = along[best]
                if not fabs(pivot) > INDEPENDENT * length:
                    continue
                add_multiple(
                    &X[sample, 0], (y[row] - dot(a, &X[sample, 0], n)) / pivot, &N[best, 0], n
                )
                for k in range(left):
                    if k != best:
                        add_multiple(&N[k, 0], -along[k] / pivot, &N[best, 0], n)
                left -= 1
                if not left:
                    break
                for j in range(n):
                    N[best, j] = N[left, j]


cdef class Descent:
    """Reweighted least squares on one set of rows, with its work space: one for each thread."""

    cdef const double[:, ::1] columns
    cdef const double[::1] y, w
    cdef Py_ssize_t m, n
    cdef double threshold, target, floor, held, scale
    cdef double[::1] t, kept, keys, H, g, step, before, curvature, product
    cdef Py_ssize_t[::1] items

    def __init__(self, columns, y, w, double threshold, double target, double floor, double held):
        self.columns, self.y, self.w = columns, y, w
        self.n, self.m = columns.shape
        self.threshold, self.target, self.floor, self.held = threshold, target, floor, held
        self.t, self.kept, self.keys = np.empty((3, self.m))
        self.items = np.empty(self.m, dtype=np.intp)
        self.H = np.empty(self.n * self.n)
        self.g, self.step, self.before = np.empty((3, self.n))
        self.curvature, self.product = np.empty((2, BLOCK))

    def run(self, double[:, ::1] X, double[::1] values, Py_ssize_t steps, double tol):
        cdef Py_ssize_t k
        with nogil:
            for k in range(X.shape[0]):
                values[k] = self.descend(&X[k, 0], steps, tol)

    cdef double descend(self, double* x, Py_ssize_t steps, double tol) noexcept nogil:
        """Improve x until a step moves it by less than `tol` scales, and return its value."""
        cdef Py_ssize_t count, pause = 0
        cdef double value, trial, move = INFINITY
        cdef bint is_newton
        self.scale = 0
        value = self.evaluate(x, tol)
        for count in range(steps):
            is_newton = self.threshold > 0 and move < NEWTON_FROM and count >= pause
            move = self.find_step(is_newton)
            if is_newton and not move < 10 * NEWTON_FROM:
                is_newton, pause = False, count + NEWTON_PAUSE
                move = self.find_step(False)
            if not isfinite(move):
                break
            memcpy(&self.before[0], x, self.n * sizeof(double))
            add_multiple(x, 1, &self.step[0], self.n)
            trial = self.evaluate(x, tol)
            if not trial <= value * (1 + 1e-13):
                memcpy(x, &self.before[0], self.n * sizeof(double))
                if not is_newton:
                    break
                pause = count + NEWTON_PAUSE
                self.evaluate(x, tol)
                continue
            value = trial
            if move <= tol + self.floor / self.scale:
                break
        return value if isfinite(value) else INFINITY

    cdef double evaluate(self, const double* x, double tol) noexcept nogil:
        """Set the residuals, the scale and each row's weight at x, and return the value."""
        cdef Py_ssize_t first = 0, count, j
        cdef double value
        while first < self.m:
            count = min(<Py_ssize_t> BLOCK, self.m - first)
            memcpy(&self.t[first], &self.y[first], count * sizeof(double))
            for j in range(self.n):
                add_multiple(&self.t[first], -x[j], &self.columns[j, first], count)
            first += count
        if not self.threshold:
            return self.trim()
        if self.held:
            self.scale = self.held
            value = chi_sum(&self.t[0], &self.w[0], self.reach(), self.m)
        else:
            value = self.solve_scale(tol)
        bisquare_weights(&self.kept[0], &self.t[0], &self.w[0], self.reach(), 1, self.m)
        return value

    cdef inline double reach(self) noexcept nogil:
        return 1 / (self.threshold * self.scale)

    cdef double solve_scale(self, double tol) noexcept nogil:
        """The M-scale, by Newton's method in 1/s², in which Σ w χ is concave and rising."""
        cdef Py_ssize_t k, count = min(<Py_ssize_t> GUESS_ROWS, self.m)
        cdef double total, rate, growth
        if not self.scale:
            for k in range(count):
                self.keys[k] = size_of(self.t[k * (self.m // count)])
            self.scale = max(1.5 * select(&self.keys[0], count, count // 2), self.floor)
        for k in range(SCALE_STEPS):
            total = chi_sum(&self.t[0], &self.w[0], self.reach(), self.m)
            if self.scale <= self.floor and total <= self.target * (1 + 1e-12):
                # Of several exact fits, that with the fewest rows off it has the lowest value.
                return self.floor * total / self.target
            rate = chi_rate(&self.t[0], &self.w[0], self.reach(), self.m)
            # Where the sum is flat at the target, the scale is the lowest of all that solve it.
            growth = 1 + (self.target - total) / rate if rate > 0 else (
                100 if total <= self.target * (1 + 1e-12) else 0
            )
            self.scale = max(self.scale / sqrt(min(max(growth, 0.01), 100)), self.floor)
            if (growth - 1) * (growth - 1) <= 0.01 * tol * tol + 1e-20:
                break
        return self.scale

    cdef double trim(self) noexcept nogil:
        """Keep the smallest residuals up to the target weight, and return their sum of squares."""
        cdef Py_ssize_t i, place, row
        cdef double total = 0, room = self.target
        for i in range(self.m):
            self.keys[i], self.items[i], self.kept[i] = size_of(self.t[i]), i, 0
        place = weighted_select(
            &self.keys[0], &self.items[0], &self.w[0], self.m, self.target * (1 - 1e-12)
        )
        for i in range(min(place + 1, self.m)):
            row = self.items[i]
            self.kept[row] = max(min(self.w[row], room), 0)
            room -= self.kept[row]
            total += self.kept[row] * self.keys[i] * self.keys[i]
        self.scale = max(sqrt(total / self.target), self.floor)
        return total

    cdef double find_step(self, bint is_newton) noexcept nogil:
        """Solve H step = Gᵀ(kept · t), and return the step's size in scales, or infinity.

        H is Gᵀ diag(kept) G. With ψ′ for the weights it is the Hessian: at a held scale exactly,
        and for the M-scale up to terms that vanish with the gradient.
        """
        cdef Py_ssize_t first = 0, n = self.n, count, j, k
        cdef const double* diagonal
        cdef double* product = &self.product[0]
        memset(&self.H[0], 0, n * n * sizeof(double))
        memset(&self.g[0], 0, n * sizeof(double))
        while first < self.m:
            count = min(<Py_ssize_t> BLOCK, self.m - first)
            diagonal = &self.kept[first]
            multiply(product, diagonal, &self.t[first], count)
            for j in range(n):
                self.g[j] += dot(product, &self.columns[j, first], count)
            if is_newton:
                diagonal = &self.curvature[0]
                bisquare_weights(
                    &self.curvature[0], &self.t[first], &self.w[first], self.reach(), 5, count
                )
            for j in range(n):
                multiply(product, diagonal, &self.columns[j, first], count)
                for k in range(j + 1):
                    self.H[j * n + k] += dot(product, &self.columns[k, first], count)
            first += count
        for j in range(n):
            self.H[j * n + j] += DAMPING * fabs(self.H[j * n + j]) + 1e-300
            self.step[j] = self.g[j]
        if not cholesky(&self.H[0], n, 0):
            return INFINITY
        cholesky_solve(&self.H[0], &self.step[0], n)
        return sqrt(fabs(dot(&self.step[0], &self.g[0], n)) / self.target) / self.scale


cdef inline double size_of(double t) noexcept nogil:
    """|t|, cut so that its square is finite. NaN is as large as can be."""
    return fabs(t) if fabs(t) < 1e150 else 1e150
