"""One step of Mehrotra's predictor-corrector method.

The optimality conditions are Gᵀz = 0 and, on each row, that z is a slope at t = b − G x. Each kind
of row in `barriers` and `cone_barrier` linearises its condition to z + dz = model + D dt. With
dt = −G dx, the first condition becomes the normal equations

    GᵀDG dx = Gᵀ model.

They are factored once a step and solved twice. The predictor aims at zero products of the slacks.
If it could cut their mean from μ to μ_affine, the corrector aims at (μ_affine/μ)³ μ, less the
products of the predictor's own steps, which the linearisation left out.

References
----------
Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
Optimization 2, 1992. Nocedal and Wright, Numerical Optimization, 2nd edition, Springer, 2006,
algorithms 14.3 and 16.4. Gondzio, "Multiple centrality corrections in a primal-dual method for
linear programming", Computational Optimization and Applications 6, 1996.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.parts import Piece
from robustcvx.solvers.barriers import (
    Barrier,
    Differentiable,
    Equality,
    initial_mu,
    starting_variables,
)
from robustcvx.solvers.cone_barrier import ConeBarrier, SmoothLengths
from robustcvx.solvers.cones import ConeHessian
from robustcvx.solvers.constraint_reduction import PartialNormal, is_worth_reducing, reduced_normal
from robustcvx.solvers.form import Form

# The share of the way to the boundary that a step goes: the larger where μ falls fast.
_LEAST_FRACTION, _MOST_FRACTION = 0.995, 0.99995
# A cone's boundary is curved, so a step that comes as close to it spoils the next ones.
_CONE_FRACTION = 0.99
# After a shorter predictor, its second-order term is trusted only as far as it could go.
_SHORT_PREDICTOR = 0.01
# Gondzio's corrector is tried after a shorter step than this, and aims this much further.
_SHORT_STEP, _ASPIRATION = 0.9, 0.3
# An equality's penalty, over the typical and over the largest curvature of the other rows.
_PENALTY_OVER_TYPICAL, _PENALTY_OVER_LARGEST = 1e7, 1e2
# Armijo's rule: a step keeps a quarter of the descent that the linear model promises.
_ABOVE_TANGENT = 0.75
_MOST_HALVINGS = 200
# A tail is far from its apex if it is this many times as long as a unit step can change it.
_FAR = 1e3


class Iterate:
    """x, its residuals t, the dual point z, and each row's slacks, all started at x = 0.

    `mu_factor` multiplies the initial barrier parameter. After `linearise`, `gap` is the sum of the
    slacks' products, and `decrement` is dxᵀ GᵀDG dx for the predictor, where that is needed.
    """

    def __init__(self, form: Form, mu_factor: float = 1.0) -> None:
        self.form, self.x = form, np.zeros(form.G.shape[1])
        self.t = form.at_origin.copy()
        mu = mu_factor * initial_mu(form, self.t)
        self.cone_barrier: ConeBarrier | None = None
        self.smooth_lengths: SmoothLengths | None = None
        self._start_cones(mu)
        self.variables = starting_variables(form, self.t, mu, np.sqrt(mu_factor))
        self.barriers, self.smooth, self.equality = self.variables
        self.sides = [(one.weights, side) for one in self.barriers for side in one.sides]
        self._curved = [item for item in self.smooth if not isinstance(item.part, Piece)]
        self._degree = sum(float(weights.sum()) for weights, _ in self.sides)
        self._typical_curvature = 0.0
        #: Whether to refine each solve once, since rows of high curvature magnify its rounding.
        self.refines = False
        self.normal = form.design.normal if form.cones is None else None
        # Where the factor is most of the work, it pays to thin it and to solve with it more often.
        self._may_reduce = self._recentres = is_worth_reducing(form)
        self._is_plain = len(self.barriers) == 1 and form.plain_part is not None

    def _start_cones(self, mu: float) -> None:
        form, cones = self.form, self.form.cones
        if cones is None:
            return
        lengths = cones.norms(form.b[cones.tails])
        # A unit step of x moves a row by about one, or by its length if that is less.
        steps = cones.norms(np.minimum(form.design.row_lengths[cones.tails], 1.0))
        is_far = lengths > _FAR * steps
        if is_far.any():
            self.smooth_lengths = SmoothLengths(cones.select(is_far), lengths[is_far])
        if not is_far.all():
            near = cones.select(~is_far)
            weights = np.where(form.weights > 0, form.weights, 1.0)[near.heads]
            slopes = form.slopes(self.t + 1)[near.heads]
            self.cone_barrier = ConeBarrier.centred(near, weights, form.b[near.tails], slopes, mu)
            self.t[near.heads] = form.b[near.heads] + self.cone_barrier.u

    @property
    def _lengths(self) -> list[ConeBarrier | SmoothLengths]:
        return [item for item in (self.cone_barrier, self.smooth_lengths) if item is not None]

    def _total(self, items: Iterable[Barrier | Differentiable | Equality], name: str) -> Array:
        """Add up a weighted quantity of these items, row by row."""
        if self._is_plain:
            return self.barriers[0].weights * getattr(self.barriers[0], name)
        total = np.zeros(len(self.t))
        for item in items:
            total[item.rows] += item.weights * getattr(item, name)
        return total

    def linearise(self) -> None:
        """Factor the normal equations at this point, and solve for the predictor."""
        items: list[Barrier | Differentiable] = [*self.barriers, *self.smooth]
        for item in items:
            item.linearise(self.t)
        self.z, self.hessian = self._total(items, "z"), self._total(items, "hessian")
        if self.form.proximal is not None:
            self.hessian[self.form.proximal] = self.form.proximal_curvature
        if (cones := self.form.cones) is not None:
            self._cone_hessian = ConeHessian.around(cones, self.hessian)
            for lengths in self._lengths:
                lengths.linearise(self.t, self.z, self._cone_hessian)
        if self.equality is not None:
            self._add_equalities(self.equality)
        self.gap = sum(float(w @ (side.dual_slack * side.primal_slack)) for w, side in self.sides)
        self.gap += self.cone_barrier.complementarity() if self.cone_barrier else 0.0
        self.decrement = np.inf
        if np.isfinite(self.hessian.sum()):
            self.factor()
            self._solve()

    def _add_equalities(self, equality: Equality) -> None:
        metric = self.form.design.metric
        if self._curved or not self._typical_curvature:
            self._typical_curvature = float(self.hessian.sum() / metric.sum()) or 1.0
        penalty = _PENALTY_OVER_TYPICAL * self._typical_curvature
        penalty += _PENALTY_OVER_LARGEST * (self.hessian / metric).max()
        equality.linearise(self.t, penalty * metric[equality.rows])
        self.hessian[equality.rows] += equality.hessian
        self.z[equality.rows] += equality.z

    def factor(self) -> None:
        if self.normal is None:
            self.form.cone_normal.factor(self._cone_hessian)
        else:
            self.normal.factor(self.hessian)

    def _hessian_times(self, dt: Array) -> Array:
        return self.hessian * dt if self.form.cones is None else self._cone_hessian.times(dt)

    def _solve(self) -> None:
        """The step for the present targets of the products."""
        form, normal = self.form, self.normal or self.form.cone_normal
        shifted: list[Barrier | Equality] = [*self.barriers]
        shifted += [] if self.equality is None else [self.equality]
        model = self.z + self._total(shifted, "shift")
        for lengths in self._lengths:
            lengths.reduce(model)
        dx = normal.solve(form.design.transposed @ model)
        dt = form.G @ -dx
        if isinstance(normal, PartialNormal) and not normal.suffices(self.hessian, dt):
            self.normal = form.design.normal
            self.factor()
            return self._solve()
        if self.refines:
            more = normal.solve(form.design.transposed @ (model + self._hessian_times(dt)))
            dx, dt = dx + more, dt - form.G @ more
        self.decrement = 0.0 if np.isfinite(dx.sum()) else np.inf
        if not form.is_piecewise:
            change = self._hessian_times(dt)
            self.decrement = float(change @ dt)
            for lengths in self._lengths:
                lengths.follow(dt, model + change)
            if self._lengths:
                # The unknown lengths have moved as well.
                self.decrement = max(self.decrement, self._bending(self.smooth, dt))
        for barrier in self.barriers:
            barrier.follow(dt)
        self.dx, self.dt = dx, dt
        return None

    @staticmethod
    def _bending(parts: list[Differentiable], dt: Array) -> float:
        return sum(float(one.weights @ (one.hessian * dt[one.rows] ** 2)) for one in parts)

    def _longest_steps(self, fraction: float) -> tuple[float, float]:
        """The primal and dual step, at most 1, that go this fraction of the way to the boundary."""
        primal = max((-(s.d_primal / s.primal_slack).min() for _, s in self.sides), default=0.0)
        dual = max((-(s.d_dual / s.dual_slack).min() for _, s in self.sides), default=0.0)
        if not self.form.is_linear:
            # Curvature ties z to t, so both take one step.
            bent = fraction / min(fraction, _CONE_FRACTION) if fraction < 1 else 1.0
            primal = dual = max(primal, dual, *(bent * item.shrinkage() for item in self._lengths))
        return fraction / max(primal, fraction), fraction / max(dual, fraction)

    def _aim(self, targets: list[list[Array]]) -> None:
        for barrier, own in zip(self.barriers, targets, strict=True):
            barrier.aim(own)
        self._solve()

    def _centring(self, primal: float, dual: float) -> float:
        """Mehrotra's σ: the share of μ to aim at, from how far the predictor can go."""
        predicted = sum(float(w @ side.products(primal, dual)) for w, side in self.sides)
        predicted += self.cone_barrier.complementarity(primal) if self.cone_barrier else 0.0
        # The products must not vanish before the smooth parts have settled.
        unsettled = self._bending(self._curved, self.dt)
        unsettled += self.smooth_lengths.error if self.smooth_lengths else 0.0
        gap = np.float64(self.gap)
        return float(min(max((predicted / gap) ** 3, 0.1 * unsettled / gap), 1.0))

    def _correct(self, only_centre: bool) -> tuple[float, float]:
        """Replace the predictor by the corrected step, and return its lengths."""
        primal, dual = self._longest_steps(1.0)
        cones, sigma = self.cone_barrier, 1.0 if only_centre else self._centring(primal, dual)
        mu = sigma * self.gap / (self._degree + (float(cones.weights.sum()) if cones else 0.0))
        trust = 1.0 if min(primal, dual) > _SHORT_PREDICTOR else primal * dual
        trust = 0.0 if only_centre else trust
        targets = [[mu - trust * s.d_dual * s.d_primal for s in b.sides] for b in self.barriers]
        if cones is not None:
            cones.aim(mu, trust)
        self._aim(targets)
        fraction = min(max(_LEAST_FRACTION, 1 - sigma), _MOST_FRACTION)
        lengths = self._longest_steps(fraction)
        if self._recentres and min(lengths) < _SHORT_STEP and np.isfinite(self.decrement):
            return self._recentre(targets, mu, lengths, fraction)
        return lengths

    def _recentre(
        self, targets: list[list[Array]], mu: float, lengths: tuple[float, float], fraction: float
    ) -> tuple[float, float]:
        """Gondzio's corrector, which trades a solve for a longer step. Returns the new lengths."""
        primal, dual = (min(length + _ASPIRATION, 1.0) for length in lengths)
        self._aim(
            [
                [aim + s.correction(primal, dual, mu) for aim, s in zip(own, b.sides, strict=True)]
                for own, b in zip(targets, self.barriers, strict=True)
            ]
        )
        longer = self._longest_steps(fraction)
        if sum(longer) >= 0.95 * sum(lengths):
            return longer
        self._aim(targets)
        return self._longest_steps(fraction)

    def step(self, *, only_centre: bool = False) -> tuple[float, float]:
        """Go on from the predictor to the next point. Returns the primal and dual step length.

        With `only_centre`, it is Newton's step to the central path at the present μ.
        """
        has_barriers = bool(self.sides) or self.cone_barrier is not None
        primal, dual = (
            self._correct(only_centre) if has_barriers else self._longest_steps(_LEAST_FRACTION)
        )
        for _ in range(_MOST_HALVINGS if self._curved else 0):
            rise = sum(item.above_tangent(self.t, primal * self.dt) for item in self._curved)
            if rise <= _ABOVE_TANGENT * primal * self.decrement:
                break
            primal = dual = primal / 2
        if not np.isfinite(primal + dual + self.decrement):
            return 0.0, 0.0
        self.x, self.t = self.x + primal * self.dx, self.t + primal * self.dt
        for barrier in self.barriers:
            barrier.advance(primal, dual)
        for lengths in self._lengths:
            lengths.advance(primal)
        if self.equality is not None:
            self.equality.advance(self.dt, dual)
        if self._may_reduce and (reduced := reduced_normal(self.form, self.hessian)) is not None:
            self.normal, self._may_reduce = reduced, False
        return primal, dual
