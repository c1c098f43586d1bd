"""The adjustment itself: screen, fit, find the blunders, and set the datum."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.errors import SolverError
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import solve_quietly
from robustcvx.model.losses import L2, Huber
from robustcvx.model.problem import Problem
from robustcvx.survey.estimation.blunders import (
    Findings,
    find_blunders,
    judged_by_kind,
    noise_level,
)
from robustcvx.survey.estimation.causes import angle_alarms, datum_alarms
from robustcvx.survey.estimation.restarting import first_corrections
from robustcvx.survey.estimation.solving import Options, solve, solve_silently
from robustcvx.survey.estimation.variances import by_row, groups_of, is_reliable
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.linearised import Linearised
from robustcvx.survey.model.plausibility import curvature_alarms
from robustcvx.survey.model.screening import Screening

# An error of this size, in radians or as a share of the sight's length, is beyond what a convex
# loss is sure to resist.
_WILD = 0.05


@dataclass(frozen=True)
class State:
    """What a result is made from, and what a later group of observations continues from."""

    screening: Screening
    options: Options
    x: Array
    recursion: Any = None
    # By kind, what `reweight` has multiplied the standard deviations by.
    applied: dict[str, float] | None = None


def initial_state(network: NetworkData, options: Options) -> State:
    screening = Screening(network, options.skip_unusable, {})
    return State(screening, options, first_corrections(screening))


def estimate(state: State, fit: Fit | None) -> tuple[State, Fit, Findings]:
    """The solution from the start `state.x`, which solves the network if `fit` is given."""
    if not state.options.reweight:
        return _estimate_once(state, fit)
    screening, equations, count = (
        state.screening,
        state.screening.equations,
        len(state.screening.notes),
    )
    trial = replace(state, options=replace(state.options, constraints=()))
    trial, _, first = _estimate_once(trial, None)
    del screening.notes[count:]
    ratios = {name: one.ratio for name, one in first.factors.items() if is_reliable(one)}
    equations.weigh(equations.sigma * by_row(ratios, groups_of(equations)))
    state, fit, findings = _estimate_once(replace(state, x=trial.x, applied=ratios), None)
    return state, fit, replace(findings, factors=first.factors)


def _estimate_once(state: State, fit: Fit | None) -> tuple[State, Fit, Findings]:
    screening, options, x = state.screening, state.options, state.x
    equations, datum = screening.equations, screening.datum
    if fit is None:
        # Limits are meant for the final fit: a blunder could not meet them.
        search = replace(options, constraints=()) if options.reject else options
        fit, x = _first_fit(screening, search, x)
        options = replace(options, reject=options.reject or fit is None)
    x = datum.settle(equations, x)
    if options.seeks_blunders:
        findings, cleaned = _blunders(screening, options, x)
    else:
        full = datum.linearise(equations, x)
        findings = Findings(full, noise_level(full) if screening.network.rescale else 1.0, {})
    is_lenient = options.seeks_blunders or screening.network.rescale
    by_kind = judged_by_kind(
        findings, groups_of(equations), options.critical if options.seeks_blunders else None
    )
    findings = by_kind if is_lenient else replace(findings, factors=by_kind.factors)
    if options.reject:
        rejected = findings.system.rejected
        fit, x = solve(screening, replace(options, loss=L2(), solver="auto"), cleaned, rejected)
        x = datum.settle(equations, x)
        findings = replace(findings, system=datum.linearise(equations, x, rejected))
        if not state.options.reject:
            screening.notes.append(
                "A wildly wrong observation distorts even the robust fit, so the result is that "
                "of least squares without the blunders."
            )
    assert fit is not None
    screening.notes += angle_alarms(equations, x) + curvature_alarms(equations, x)
    screening.notes += datum_alarms(equations, x) if datum.defect else []
    return replace(state, options=options, x=x), fit, findings


def _first_fit(screening: Screening, options: Options, x: Array) -> tuple[Fit | None, Array]:
    """The fit of all rows; or None and a fit without the wild ones, if those wreck it.

    A sight of no length meets any angle, so a fit may find it cheaper to pull two points together
    than to pay for the blunder. A wild distance can swing a point round its weakest tie.
    """
    equations = screening.equations
    if not (options.seeks_blunders and _wild(screening, x).any()):
        return solve(screening, options, x)
    clean = _without_suspects(screening, options, x)
    if clean is None or not _wild(screening, clean).any():
        return solve(screening, options, x if clean is None else clean)
    with suppress(SolverError):
        brief = replace(options, max_iter=options.max_iter or 15)
        fit, x, _ = solve_silently(screening, brief, clean)
        shrunk = equations.sensitivity(x) > 1.5 * equations.sensitivity(clean)
        spread = _wild(screening, x) & ~_wild(screening, clean)
        if fit.status == "stationary" and not (shrunk | spread).any():
            return fit, x
    return None, clean


def _wild(screening: Screening, x: Array) -> Mask:
    return np.abs(screening.equations.residuals(x)) > _WILD * screening.equations.spans


def _without_suspects(screening: Screening, options: Options, x: Array) -> Array | None:
    """The solution without the blunders that one linearisation at x shows, if there is one."""
    full = screening.datum.linearise(screening.equations, x)
    linear = Problem(full.design, full.misclosures, Huber(), sigma=screening.equations.sigma)
    robust = replace(full, misclosures=solve_quietly(linear)[0].residuals)
    with suppress(np.linalg.LinAlgError):
        return _least_squares(screening, options, x, find_blunders(robust, options.critical).system)
    return None


def _least_squares(
    screening: Screening, options: Options, x: Array, system: Linearised
) -> Array | None:
    plain = replace(options, loss=L2(), solver="auto", constraints=(), max_iter=30)
    fit, x, _ = solve_silently(screening, plain, x, system.rejected)
    return x if fit.status == "stationary" else None


def _blunders(screening: Screening, options: Options, x: Array) -> tuple[Findings, Array]:
    """The findings, and where they were made: at x, unless blunders have bent the geometry."""
    equations, datum = screening.equations, screening.datum
    findings = find_blunders(full := datum.linearise(equations, x), options.critical)
    for attempt in range(4):
        system, step = findings.system, np.zeros(len(x))
        step[datum.solved] = system.estimate(system.misclosures)
        surprise = np.abs(equations.residuals(x + step) - system.residuals) / equations.sigma
        if surprise[~system.rejected].max() < 0.05:
            break
        if attempt < 2 and (largest := np.nanmax(np.abs(full.tests), initial=0)) > 300:
            # The lesser findings may only be the error of the linearisation.
            system = find_blunders(full, largest / 3).system
        if (cleaned := _least_squares(screening, options, x, system)) is None:
            break
        x = datum.settle(equations, cleaned)
        findings = find_blunders(full := datum.linearise(equations, x), options.critical)
    return findings, x
