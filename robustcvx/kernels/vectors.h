/* Loops over vectors, written so that a compiler can use SIMD without reordering any sum.
 *
 * Where the loader can choose between versions of a function, each also gets one for AVX2. Both
 * round alike, so the results do not depend on the processor.
 */
#ifndef ROBUSTCVX_VECTORS_H
#define ROBUSTCVX_VECTORS_H

#include <math.h>
#include <stddef.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && !defined(__SANITIZE_ADDRESS__)
#define VECTOR_LOOP __attribute__((target_clones("avx2", "default"), unused)) static
#else
#define VECTOR_LOOP static inline
#endif

#define LANES 8
#define SUM_OVER(count, term) \
    double lane[LANES] = {0}, rest = 0; \
    ptrdiff_t start = 0; \
    for (; start + LANES <= count; start += LANES) \
        for (int offset = 0; offset < LANES; offset++) { \
            ptrdiff_t i = start + offset; \
            lane[offset] += term; \
        } \
    for (ptrdiff_t i = start; i < count; i++) rest += term; \
    return (((lane[0] + lane[4]) + (lane[2] + lane[6])) \
            + ((lane[1] + lane[5]) + (lane[3] + lane[7]))) + rest;

VECTOR_LOOP double dot(const double *a, const double *b, ptrdiff_t count) {
    SUM_OVER(count, a[i] * b[i])
}

VECTOR_LOOP double weighted_dot(const double *a, const double *w, const double *b,
                                ptrdiff_t count) {
    SUM_OVER(count, a[i] * w[i] * b[i])
}

VECTOR_LOOP double dot_magnitudes(const double *a, const double *b, ptrdiff_t count) {
    SUM_OVER(count, fabs(a[i] * b[i]))
}

VECTOR_LOOP void add_multiple(double *__restrict total, double factor, const double *__restrict a,
                              ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) total[i] += factor * a[i];
}

/* total += factor * M u, for a matrix whose columns start `stride` apart. */
VECTOR_LOOP void add_product(double *__restrict total, double factor, const double *__restrict M,
                             ptrdiff_t stride, const double *u, ptrdiff_t columns,
                             ptrdiff_t count) {
    ptrdiff_t j = 0;
    for (; j + 4 <= columns; j += 4) {
        const double *a = M + j * stride, *b = a + stride, *c = b + stride, *d = c + stride;
        double p = factor * u[j], q = factor * u[j + 1], r = factor * u[j + 2];
        double s = factor * u[j + 3];
        for (ptrdiff_t i = 0; i < count; i++)
            total[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
    }
    for (; j < columns; j++) {
        double p = factor * u[j];
        for (ptrdiff_t i = 0; i < count; i++) total[i] += p * M[j * stride + i];
    }
}

VECTOR_LOOP void add_magnitudes(double *__restrict total, double factor,
                                const double *__restrict a, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) total[i] += fabs(factor * a[i]);
}

VECTOR_LOOP void multiply(double *__restrict product, const double *a, const double *b,
                          ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) product[i] = a[i] * b[i];
}

#endif
