"""Which points moved between two adjustments of a network, and by how much."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from robustcvx.arrays import Array, Mask
from robustcvx.errors import InputError, listing, warn
from robustcvx.model.checks import as_number
from robustcvx.survey.assessment.displacements import critical_value, tail_probability
from robustcvx.survey.assessment.tables import error_ellipses
from robustcvx.survey.model.records import point_id
from robustcvx.survey.movement.congruence import Congruence, Grouping
from robustcvx.survey.movement.epochs import (
    Epoch,
    difference,
    in_frame_of,
    shared_axes,
    variance_scale,
)
from robustcvx.survey.result import Adjustment, NetworkWarning

if TYPE_CHECKING:
    import pandas as pd

# In metres: the given coordinates of a fixed point are the same if they differ by less.
_SAME = 1e-6
# In metres: a turn that moves the points of a 10 m network so far errs by 5 µm if taken as linear.
_LINEAR = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two epochs of a network, compared.

    Attributes
    ----------
    moved, stable : list of str
        The ids of the points that moved, and of those that did not. Points that are fixed in both
        epochs are in neither.
    shifts : DataFrame
        A row for each of these points, under its id. `x`, `y` and `z` are its place in the first
        epoch. `dx_mm`, `dy_mm` and `dz_mm` are the second epoch minus the first, in the datum of
        the stable points, and `shift_mm` is their length. `sx_mm`, `sy_mm` and `sz_mm` are their
        standard deviations, and `major_mm`, `minor_mm` and `azimuth` their standard ellipse, as in
        `Point`. The point has `moved` if `test` exceeds `critical`; `p_value` is the chance of so
        large a test at a stable point. What a point lacks is NaN.
    p_value : float
        Of the test that the stable points as a whole are congruent; NaN if nothing checks them.
    significance : float
        The chance that a stable point is named.
    dof : float
        Of the estimated variance in the tests. It is infinite if the stated deviations are used.
    unmatched : list of str
        The points that only one epoch has.
    notes : tuple of str
        What else a reader of the result must know.
    first, second : Adjustment
        The two epochs' adjustments.
    """

    moved: list[str]
    stable: list[str]
    shifts: pd.DataFrame
    p_value: float
    significance: float
    dof: float
    unmatched: list[str]
    notes: tuple[str, ...]
    first: Adjustment = field(kw_only=True)
    second: Adjustment = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.shifts)} points; moved: {listing(self.moved) or 'none'}>"


def compare(
    first: Adjustment,
    second: Adjustment,
    *,
    reference: Iterable[object] | None = None,
    significance: float = 0.001,
) -> Comparison:
    """Find the points that moved between two epochs, and give every point's shift.

    The datum of free networks is set by the largest group of points that kept their places
    relative to each other. Each point is tested against that group, with the full covariance of
    both epochs. Fixed points are taken to be stable.

    Parameters
    ----------
    first, second : Adjustment
        Their observations, datums and approximate coordinates may differ. Blunders that they
        found are left out.
    reference : list of ids, optional
        The points that may serve as the datum. Give them where most points may move together, as
        on a dam. They are tested too.
    significance : float
        The chance that a stable point is named as moved.

    Examples
    --------
    >>> import itertools
    >>> import robustcvx as rc
    >>> from robustcvx.survey import Network, compare
    >>> def levelling(heights):
    ...     network = Network()
    ...     for name in heights:
    ...         network.add_point(name, z=10, datum="z")
    ...     for a, b in itertools.combinations(heights, 2):
    ...         network.add("dh", a, b, heights[b] - heights[a], stdev=0.5)
    ...     return network.adjust(rc.L2())
    >>> spring = {"A": 10.2, "B": 10.4, "C": 9.9, "D": 9.5}
    >>> result = compare(levelling(spring), levelling(spring | {"C": 9.892}))
    >>> result.moved, round(float(result.shifts.loc["C", "dz_mm"]), 1)
    (['C'], -8.0)
    """
    _check(first, second, significance := as_number(significance, "significance"))
    ids, axes = shared_axes(first, second)
    if not ids:
        raise InputError("the two epochs have no point in common; check the ids")
    before, after = Epoch.of(first, ids, axes), Epoch.of(second, ids, axes)
    adjusted = np.count_nonzero(before.free | after.free, axis=1) > 0
    names = [name for name, is_adjusted in zip(ids, adjusted, strict=True) if is_adjusted]
    if not names:
        raise InputError("the two epochs have only fixed points in common")
    # Satterthwaite's degrees of freedom, for epochs of about equal precision.
    dof = 4 / share if (share := 1 / before.dof + 1 / after.dof) else math.inf
    allowed = _reference(reference, ids)[adjusted]

    def search(stable: Mask | None) -> tuple[Congruence, list[Grouping]]:
        moves, cov = difference(before, in_frame_of(before, after, stable))
        if not moves.defines_datum(allowed):
            raise InputError("the reference points are too few to hold the datum")
        if len(moves.values) <= moves.defect:
            raise InputError(f"the epochs share too few points to show a move: {listing(names)}")
        congruence = Congruence(moves, cov, dof, significance, allowed)
        return congruence, congruence.groupings()

    congruence, groupings = search(None)
    if _has_turned(congruence, groupings[0]):
        stable = ~adjusted
        stable[adjusted] = groupings[0].stable
        congruence, groupings = search(stable)

    best, moves = groupings[0], congruence.displacements
    table = _table(first, names, before.positions[adjusted], congruence, best)
    spare = int(moves.sizes[best.stable].sum()) - moves.defect
    p_value = float(tail_probability(best.misfit, spare, dof)) if spare else math.nan
    notes = (
        *_notes_on_epochs(first, second),
        *_notes_on_fixed(ids, before, after, table),
        *_notes_on_groups(names, congruence, groupings, p_value),
    )
    for note in notes:
        warn(NetworkWarning(note))
    return Comparison(
        moved=table.index[table["moved"]].tolist(),
        stable=table.index[~table["moved"]].tolist(),
        shifts=table,
        p_value=p_value,
        significance=significance,
        dof=dof,
        unmatched=[
            name
            for name in first.points | second.points
            if (name in first.points) != (name in second.points)
        ],
        notes=notes,
        first=first,
        second=second,
    )


def _check(first: Any, second: Any, significance: float) -> None:
    for which, result in (("first", first), ("second", second)):
        if not isinstance(result, Adjustment):
            raise InputError(
                f"{which} must be the result of network.adjust(loss), not {type(result).__name__}"
            )
        if result.fit.status not in ("stationary", "optimal"):
            raise InputError(f"the {which} adjustment did not converge, so it cannot be compared")
    one, other = first._state.screening.network, second._state.screening.network
    for name in ("axes", "crs"):
        if (own := getattr(one, name)) != (theirs := getattr(other, name)):
            raise InputError(f"the epochs must have the same {name}, but have {own} and {theirs}")
    if not 0 < significance < 1:
        raise InputError(f"significance must lie between 0 and 1, not {significance}")


def _reference(given: Any, ids: list[str]) -> Mask:
    if given is None:
        return np.ones(len(ids), bool)
    names = [point_id(name) for name in ([given] if isinstance(given, str) else given)]
    if missing := [name for name in names if name not in ids]:
        raise InputError(f"reference names points that are not in both epochs: {listing(missing)}")
    return np.isin(ids, names)


def _has_turned(congruence: Congruence, grouping: Grouping) -> bool:
    """Whether the stable points' datum is so far turned that linear motions fall short."""
    moves = congruence.displacements
    motion = moves.values - moves.in_datum(grouping.stable)
    axes = np.nonzero(moves.present)[1]
    return any(np.ptp(motion[axes == axis]) > _LINEAR for axis in np.unique(axes))


def _table(
    first: Adjustment, names: list[str], places: Array, congruence: Congruence, best: Grouping
) -> pd.DataFrame:
    import pandas as pd

    moves = congruence.displacements
    values, cov = congruence.in_datum(best.stable)
    shifts = np.where(moves.present, 1e3 * moves.by_point(values), np.nan)
    deviations = np.where(moves.present, 1e3 * np.sqrt(np.einsum("kii->ki", cov).clip(0)), np.nan)
    ellipses = error_ellipses(1e6 * cov, first._state.screening.network)
    ellipses[~moves.present[:, :2].all(axis=1)] = np.nan
    tests = np.where(best.ranks > 0, best.tests, np.nan)
    critical = congruence.critical(best.ranks)
    columns = {
        **dict(zip(("x", "y", "z"), places.T, strict=True)),
        **dict(zip(("dx_mm", "dy_mm", "dz_mm"), shifts.T, strict=True)),
        "shift_mm": 1e3 * np.sqrt(moves.squares(values)),
        **dict(zip(("sx_mm", "sy_mm", "sz_mm"), deviations.T, strict=True)),
        **dict(zip(("major_mm", "minor_mm", "azimuth"), ellipses.T, strict=True)),
        "test": tests,
        "critical": critical,
        "p_value": tail_probability(tests, best.ranks, congruence.dof),
        "moved": tests > critical,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="id"))


def _notes_on_epochs(first: Adjustment, second: Adjustment) -> Iterator[str]:
    for which, result in (("first", first), ("second", second)):
        rows, significance = result.observations, result._state.options.significance
        doubtful = rows["test"][rows["flag"].isin(["suspect", "alternative"])]
        # Among many good observations, some are flagged by chance.
        if (doubtful**2 > critical_value(1, math.inf, significance / len(rows))).any():
            yield (
                f"The {which} epoch has suspect observations that were not set aside, and a "
                "blunder looks like a move. Check them, or adjust with a robust loss."
            )
        scale = variance_scale(result)[0]
        if scale != 1 and not result._state.screening.network.rescale:
            yield (
                f"The {which} epoch is {scale:.3g} times less precise than stated, and the tests "
                "allow for that."
            )
        if result._state.options.constraints:
            yield f"The comparison ignores the constraints of the {which} adjustment."


def _notes_on_fixed(ids: list[str], before: Epoch, after: Epoch, table: Any) -> Iterator[str]:
    fixed = ~np.isnan(before.positions) & ~before.free & ~after.free
    differ = (fixed & (np.abs(after.positions - before.positions) > _SAME)).any(axis=1)
    if differ.any():
        yield (
            f"The fixed coordinates of {listing(np.array(ids)[differ])} differ between the epochs, "
            "and the shifts contain that difference."
        )
    elif fixed.any() and table["moved"].mean() > 0.5 and len(table) > 2:
        yield (
            "Most points moved against the fixed ones, which are taken to be stable. To test "
            "those too, adjust both epochs as free networks."
        )


def _notes_on_groups(
    names: list[str], congruence: Congruence, groupings: list[Grouping], p_value: float
) -> Iterator[str]:
    best, reference, moves = groupings[0], congruence.reference, congruence.displacements
    if p_value < congruence.significance:
        yield (
            "The stable points as a whole are not congruent. More points may have moved than are "
            "named, or the network's scale has changed."
        )
    if not moves.defect:
        return
    if math.isnan(p_value) or 2 * best.stable.sum() <= reference.sum():
        yield (
            f"Only {best.stable.sum()} of {reference.sum()} points kept their places relative to "
            "each other, so the datum is in doubt. Name the reference points, if you know them."
        )
    # A group that costs less than half of one more moved point is a rival.
    margin = critical_value(moves.sizes.max(), congruence.dof, congruence.significance) / 2
    for rival in groupings[1:]:
        swaps = (rival.stable & ~best.stable).any() and (best.stable & ~rival.stable).any()
        if swaps and rival.cost < best.cost + margin:
            others = listing(np.array(names)[reference & ~rival.stable])
            yield f"The observations fit almost as well if the points that moved are {others}."
            return
