"""One primal-dual interior point method for every loss, penalty and limit.

It is Mehrotra's predictor-corrector on the pieces of `model.parts`. A step factors one n × n
matrix GᵀDG. Piecewise linear-quadratic problems end with an exact solve on the active set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustcvx.arrays import Array
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece, PowerPiece
from robustcvx.solvers.active_set import SOFT, face_form, finish, finish_at_once, is_determined
from robustcvx.solvers.barriers import Barrier, Differentiable, set_up
from robustcvx.solvers.base import Control, Outcome, Solver, Stop, Task
from robustcvx.solvers.form import Form
from robustcvx.solvers.thinning import PartialNormal, is_worth_thinning, thinned

_MAX_ITER = 200
# The relative gap from which the active set is guessed and tried.
_FINISH_FROM = 1e-8
# How often the first, second and later tries may revise their guess.
_REVISIONS = (3, 6, 20)
_PATIENCE = 25
# A start outside the limits, or far from the optimum, can jam unless its products are large.
_BOLDNESS = (1.0, 1e3, 1e6)


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """The general native engine, ``solver="interior-point"``. It takes any mix of built-in terms.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([1, 1, 1], [1, 2, 9], rc.L1(), solver=rc.solvers.InteriorPoint()).x.round(9)
    array([2.])
    """

    name = "interior-point"

    def refusal(self, task: Task) -> str | None:
        return task.obstacles[0] if task.obstacles else None

    def run(self, task: Task, control: Control) -> Outcome:
        return minimise(task.form, control)


def minimise(form: Form, control: Control, *, vertex: bool = True) -> Outcome:
    """Solve a standard form from x = 0. With `vertex`, a linear programme ends on one."""
    budget = _MAX_ITER if control.max_iter is None else control.max_iter
    x, used = np.zeros(form.G.shape[1]), 0
    with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
        if budget and (exact := finish_at_once(form)) is not None:
            control.record(exact.x, form.residuals(exact.x))
            return Outcome(exact.x, exact.z, 1)
        for exponent in () if control.warm else _easier_exponents(form):
            path = _Path(_with_exponent(form.moved(x), exponent), x, control)
            outcome = path.follow(1e-3, budget - used)
            x, used = x + outcome.x, used + outcome.iterations
        here = form.moved(x) if used else form
        for boldness in _BOLDNESS:
            path = _Path(here, x, control, boldness)
            outcome = path.follow(control.tol / 100, budget - used)
            used += outcome.iterations
            if not (outcome.stop == "infeasible" or path.is_jammed) or used >= budget:
                break
        outcome = replace(outcome, x=x + outcome.x, iterations=used)
        return _on_to_vertex(form, outcome) if vertex and outcome.unique is False else outcome


def _easier_exponents(form: Form) -> list[float]:
    """A Newton step lowers |t|^p only e-fold, so a high power is approached through lower ones."""
    parts = form.groups[0].curve.parts
    if len(parts) > 1 or not isinstance(parts[0], PowerPiece):
        return []
    return [exponent for exponent in (2.0, 8.0, 32.0, 128.0) if 2 * exponent < parts[0].exponent]


def _with_exponent(form: Form, exponent: float) -> Form:
    first = form.groups[0]
    part = first.curve.parts[0]
    assert isinstance(part, PowerPiece)
    peak = float(np.abs(form.b[first.rows] - part.knot).max()) or 1.0
    # The largest residual keeps its value, and so its balance against any penalty.
    gain = min(max(peak ** (part.exponent - exponent), 1e-100), 1e100)
    easier = PowerPiece(exponent, part.left * gain, part.right * gain, part.knot)
    return replace(form, groups=(replace(first, curve=Curve.of(easier)), *form.groups[1:]))


def _on_to_vertex(form: Form, outcome: Outcome) -> Outcome:
    """Go from the middle of an optimal face to one of its vertices. The dual point stays."""
    face = face_form(form.moved(outcome.x))
    corner = minimise(face, Control(), vertex=False)
    if corner.unique is None:
        return outcome
    return replace(outcome, x=outcome.x + corner.x)


class _Path:
    """The iterate, on its way along the central path."""

    def __init__(self, form: Form, origin: Array, control: Control, boldness: float = 1.0) -> None:
        self.form, self.origin, self.record = form, origin, control.record
        self.x, self.t = np.zeros(form.G.shape[1]), form.b.copy()
        self.barriers, self.smooth, self.equality = set_up(form, boldness)
        self.sides = [
            (barrier.weights, side) for barrier in self.barriers for side in barrier.sides
        ]
        self.count = sum(float(weights.sum()) for weights, _ in self.sides)
        self.curved = [item for item in self.smooth if not isinstance(item.part, Piece)]
        self.one_step_length = not form.is_linear
        self.is_timid, self.is_jammed = form.is_piecewise and boldness < _BOLDNESS[-1], False
        self.base_stiffness = 0.0
        # Stiff rows magnify the rounding in a step, which one round of refinement takes out.
        self.refines = False
        self.normal = form.design.normal
        self.may_thin = self.recentres = is_worth_thinning(form)
        is_alone = len(self.barriers) == 1 and form.plain_part is not None
        self.only_barrier = self.barriers[0] if is_alone else None

    def follow(self, tol: float, budget: int) -> Outcome:
        form = self.form
        size = first_size = form.size(self.t)
        # The shares of the starting infeasibilities that are left.
        primal_left = dual_left = marked_left = 1.0
        best, since_best, tries, first_gap = np.inf, 0, 0, 0.0
        least_error, closest = np.inf, (self.x, np.zeros(len(self.t)))
        stop: Stop = "iteration_limit"
        # With no kink or limit, the finish is Newton's method, which can take over much sooner.
        is_soft = (
            all(barrier.softness > SOFT for barrier in self.barriers) and self.equality is None
        )
        finish_from = 1e-2 if is_soft else _FINISH_FROM
        for iteration in range(budget + 1):
            self._linearise()
            z = self._total("z")
            energy = self._direct(z)
            gap = sum(float(weights @ (side.room * side.excess)) for weights, side in self.sides)
            first_gap = first_gap or gap
            if not form.is_piecewise:
                size = form.size(self.t)
            elif gap < 1e-4 * size:
                # A perfect fit shrinks the size along with the gap; a restart takes it further.
                size = max(form.size(self.t), 1e-4 * first_size)
            error = max(gap / size, primal_left, dual_left if form.is_piecewise else energy / size)
            if not np.isfinite(error + energy):
                stop = "stalled"
                break
            if error < least_error:
                least_error, closest = error, (self.x, z)
            if form.is_piecewise and (error <= max(tol, finish_from) or not self.sides):
                variables = self.barriers, self.smooth, self.equality
                exact = finish(form, self.normal, self.x, variables, _REVISIONS[min(tries, 2)])
                if exact is not None:
                    self.record(self.origin + exact.x, form.residuals(exact.x))
                    unique = (
                        is_determined(form, self.normal, exact.pinned) if form.is_linear else None
                    )
                    return Outcome(exact.x, exact.z, max(iteration, 1), unique=unique)
                tries += error <= max(tol, _FINISH_FROM)
                self.normal.factor(self.stiffness)
            if error <= tol and (not form.is_piecewise or tries > 3 or error < 1e-15):
                stop = "converged"
                break
            if 1e-6 < (left := max(primal_left, dual_left)) < 0.8 * marked_left:
                # On the way to a far optimum the gap grows, and only these shares show progress.
                marked_left, best = left, np.inf
            progress = max(gap, error * size)
            best, since_best = (progress, 0) if progress < 0.9 * best else (best, since_best + 1)
            diverges = gap > 1e12 * first_gap and primal_left > 1e-9 and form.is_piecewise
            # A start that is too timid only creeps, and a bolder one is quicker.
            creeps = primal_left > 0.01 if form.lower is not None else left > 0.5
            self.is_jammed = self.is_timid and iteration >= 15 and creeps
            patience = 3 if least_error < _FINISH_FROM else _PATIENCE
            if since_best > patience or diverges or self.is_jammed or iteration == budget:
                stop = (
                    "converged" if least_error <= tol else "stalled" if iteration < budget else stop
                )
                break
            self.refines = (
                self.equality is not None or tries > 0 or (error < 1e-6 and not form.is_piecewise)
            )
            primal, dual = self._step(z, gap, energy)
            if self.may_thin and (thin := thinned(form, self.stiffness)) is not None:
                self.normal, self.may_thin = thin, False
            primal_left, dual_left = primal_left * (1 - primal), dual_left * (1 - dual)
            self.record(self.origin + self.x, self.t)
        if stop == "stalled" and form.lower is not None and primal_left > 1e-9:
            stop = "infeasible"
        if stop == "infeasible":
            return Outcome(self.x, z, iteration, stop)
        return Outcome(self._onto_equalities(closest[0]), closest[1], iteration, stop)

    def _onto_equalities(self, x: Array) -> Array:
        """Close what the springs have left open, down to rounding."""
        if self.equality is None:
            return x
        form, rows = self.form, self.equality.rows
        springs, misses = 1e-9 * form.design.metric, np.zeros(len(self.t))
        springs[rows] = form.design.metric[rows] * len(springs)
        form.design.normal.factor(springs)
        for _ in range(3):
            misses[rows] = form.residuals(x)[rows] - self.equality.knot
            x = x + form.design.normal.solve((springs * misses) @ form.G)
        return x

    def _total(self, name: str) -> Array:
        """Add up one weighted per-row quantity over everything that has it."""
        if self.only_barrier is not None:
            return self.only_barrier.weights * getattr(self.only_barrier, name)
        total = np.zeros(len(self.t))
        for item in (*self.barriers, *self.smooth, self.equality):
            values = getattr(item, name, None)
            if item is not None and values is not None:
                total[item.rows] += item.weights * values
        return total

    def _linearise(self) -> None:
        items: list[Barrier | Differentiable] = [*self.barriers, *self.smooth]
        for item in items:
            item.linearise(self.t)
        if self.equality is not None:
            self.equality.linearise(self.t, np.zeros(len(self.equality.rows)))
        self.stiffness = self._total("stiffness")
        if self.equality is not None:
            rows, metric = self.equality.rows, self.form.design.metric
            relative = self.stiffness / metric
            typical = float(self.stiffness.sum() / metric.sum()) or 1.0
            if self.curved or not self.base_stiffness:
                self.base_stiffness = typical
            springs = (1e7 * self.base_stiffness + 1e2 * relative.max()) * metric[rows]
            self.equality.linearise(self.t, springs)
            self.stiffness[rows] += springs
        if np.isfinite(self.stiffness.sum()):
            self.normal.factor(self.stiffness)

    def _direct(self, z: Array) -> float:
        """Solve for the step with the current pulls. Returns the curved parts' share of dtᵀD dt."""
        if not np.isfinite(self.stiffness.sum()):
            return np.inf
        force = z + self._total("pull")
        self.dx = self.normal.solve(self.form.design.transposed @ force)
        self.dt = self.form.G @ -self.dx
        if isinstance(self.normal, PartialNormal) and not self.normal.suffices(
            self.stiffness, self.dt
        ):
            self.normal = self.form.design.normal
            self.normal.factor(self.stiffness)
            return self._direct(z)
        if self.refines:
            more = self.normal.solve((force + self.stiffness * self.dt) @ self.form.G)
            self.dx, self.dt = self.dx + more, self.dt - self.form.G @ more
        for barrier in self.barriers:
            barrier.follow(self.dt)
        if self.form.is_piecewise:
            return 0.0 if np.isfinite(self.dx.sum()) else np.inf
        return float(self.stiffness @ self.dt**2)

    def _longest_steps(self, share: float) -> tuple[float, float]:
        primal = max((-(s.d_excess / s.excess).min() for _, s in self.sides), default=0.0)
        dual = max((-(s.d_room / s.room).min() for _, s in self.sides), default=0.0)
        if self.one_step_length:
            primal = dual = max(primal, dual)
        return share / max(primal, share), share / max(dual, share)

    def _aim(self, z: Array, targets: list[list[Array]]) -> float:
        """`_direct`, for a step that aims each side's products at these targets."""
        for barrier, own in zip(self.barriers, targets, strict=True):
            barrier.aim(own)
        return self._direct(z)

    def _recentre(
        self,
        z: Array,
        targets: list[list[Array]],
        centre: float,
        lengths: tuple[float, float],
        share: float,
    ) -> tuple[float, float]:
        """Gondzio's corrector, which trades a solve for a longer step. Returns the new lengths."""
        primal, dual = (min(length + 0.3, 1.0) for length in lengths)
        mended = [
            [aim + s.correction(primal, dual, centre) for aim, s in zip(own, b.sides, strict=True)]
            for own, b in zip(targets, self.barriers, strict=True)
        ]
        self._aim(z, mended)
        longer = self._longest_steps(share)
        if sum(longer) >= 0.95 * sum(lengths):
            return longer
        self._aim(z, targets)
        return self._longest_steps(share)

    def _step(self, z: Array, gap: float, energy: float) -> tuple[float, float]:
        primal = dual = 1.0
        if self.sides:
            primal, dual = self._longest_steps(1.0)
            predicted = sum(
                float(weights @ ((s.room + dual * s.d_room) * (s.excess + primal * s.d_excess)))
                for weights, s in self.sides
            )
            centring = (predicted / gap) ** 3
            if self.curved:
                # The products must not vanish before the smooth parts have settled.
                bending = sum(
                    float(c.weights @ (c.stiffness * self.dt[c.rows] ** 2)) for c in self.curved
                )
                centring = max(centring, min(0.1 * bending / gap, 1.0))
            target = min(centring, 1.0) * gap / self.count
            # The second-order term is trusted only as far as the predictor could go.
            trust = 1.0 if min(primal, dual) > 0.01 else primal * dual
            targets = [
                [target - trust * s.d_room * s.d_excess for s in barrier.sides]
                for barrier in self.barriers
            ]
            share = min(max(0.995, 1 - centring), 0.99995)
            energy = self._aim(z, targets)
            primal, dual = self._longest_steps(share)
            if self.recentres and min(primal, dual) < 0.9 and np.isfinite(energy):
                primal, dual = self._recentre(z, targets, target, (primal, dual), share)
        for _ in range(200 if self.curved else 0):
            surplus = sum(item.surplus(self.t, primal * self.dt) for item in self.curved)
            if surplus <= 0.75 * primal * energy:
                break
            primal = dual = primal / 2
        if not np.isfinite(primal + dual + energy):
            return 0.0, 0.0
        self.x = self.x + primal * self.dx
        self.t = self.t + primal * self.dt
        for barrier in self.barriers:
            barrier.advance(primal, dual)
        if self.equality is not None:
            self.equality.advance(self.dt, dual)
        return primal, dual
