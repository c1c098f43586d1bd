/* Sums and weights of the bisquare function χ = 1 − (1 − z)³, where z = min((t · reach)², 1). */
#ifndef ROBUSTCVX_BISQUARE_H
#define ROBUSTCVX_BISQUARE_H

#include "vectors.h"

/* NaN counts as 1, so a row that overflowed is rejected. */
static inline double bisquare_share(double u) { return u * u < 1 ? u * u : 1; }
static inline double bisquare_chi(double z) { return z * (3 + z * (z - 3)); }
static inline double bisquare_rate(double z) { return 3 * z * (1 - z) * (1 - z); }

/* Σ w χ */
VECTOR_LOOP double chi_sum(const double *t, const double *w, double reach, ptrdiff_t count) {
    SUM_OVER(count, w[i] * bisquare_chi(bisquare_share(t[i] * reach)))
}

/* The derivative of that sum by log reach². */
VECTOR_LOOP double chi_rate(const double *t, const double *w, double reach, ptrdiff_t count) {
    SUM_OVER(count, w[i] * bisquare_rate(bisquare_share(t[i] * reach)))
}

/* w (1 − z)(1 − bend · z): the weight ψ(u)/u for a bend of 1, and ψ′(u) for a bend of 5. */
VECTOR_LOOP void bisquare_weights(double *__restrict out, const double *t, const double *w,
                                  double reach, double bend, ptrdiff_t count) {
    for (ptrdiff_t i = 0; i < count; i++) {
        double z = bisquare_share(t[i] * reach);
        out[i] = w[i] * (1 - z) * (1 - bend * z);
    }
}

#endif
