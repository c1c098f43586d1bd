"""The rows that each epoch adds to the model (Chang and Guo, 2005, Eq. 33)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.errors import InputError
from robustcvx.gnss.epochs import Arc, Epoch, system_of, systems_of

AXES = ("x", "y", "z")


class Bias(NamedTuple):
    """The constant bias of a system's code against that of the first system."""

    system: str


class Rows(NamedTuple):
    """y = B z + C a[labels] with unit variance: phase, code, and perhaps a datum row.

    Each row of phase or code is of the satellite in `owners`, and has been divided by `sigma`.
    That is `inflation` times the stated standard deviation.
    """

    B: Array
    C: Array
    labels: list[Hashable]
    y: Array
    owners: Indices
    sigma: Array
    inflation: Array


class RowBuilder:
    """Turns successive epochs into rows, and follows the arcs.

    The local unknowns are the clock, the baseline unless it is `static`, and with separate clocks
    the phase's clock less the code's. That one can be traded against all ambiguities at once, so
    a datum row sets it to zero wherever no ambiguity carries over.
    Only a `robust` model heeds the doubts about the code.
    """

    def __init__(self, *, code_only: bool, static: bool, robust: bool) -> None:
        self.robust, self.code_only, self.static = robust, code_only, static
        self.count = 0
        self.has_phase_clock = False
        # The shared unknowns that accepted epochs have brought, and that later ones may see.
        self.live: set[Hashable] = set()
        self._arcs: dict[str, Arc] = {}
        self._reference: str | None = None
        self._last: Epoch | None = None

    @property
    def local_names(self) -> tuple[str, ...]:
        return ("clock", *AXES[: 0 if self.static else 3], *["phase_clock"] * self.has_phase_clock)

    def rows(self, epoch: Epoch) -> Rows:
        self._check(epoch)
        self.has_phase_clock = epoch.separate_clocks and not self.code_only
        phased = np.flatnonzero(~np.isnan(epoch.phase) & (not self.code_only))
        coded = np.flatnonzero(~np.isnan(epoch.code))
        systems, arcs = systems_of(epoch), self._follow(epoch, phased)
        others = list(dict.fromkeys(systems[coded].tolist()))
        others = [system for system in others if system != self._reference_among(others)]

        owners = np.concatenate((phased, coded))
        sigma = stated = np.concatenate((epoch.phase_sigma[phased], epoch.code_sigma[coded]))
        if self.robust and epoch.code_doubt.any():
            code_sigma = np.hypot(epoch.code_sigma, epoch.code_doubt)
            sigma = np.concatenate((epoch.phase_sigma[phased], code_sigma[coded]))
        inflation, count = sigma / stated, len(owners)
        y = np.concatenate((epoch.phase[phased], epoch.code[coded]))
        if self.has_phase_clock and self.live.isdisjoint(arcs):
            y, sigma = np.append(y, 0.0), np.append(sigma, 1.0)

        size = len(self.local_names)
        axes = AXES if self.static else ()
        labels: list[Hashable] = [*axes, *arcs, *map(Bias, others)]
        matrix = np.zeros((len(y), size + len(labels)))
        matrix[:count, 0] = 1.0
        matrix[:count, self.baseline_columns] = epoch.directions[owners]
        if self.has_phase_clock:
            matrix[: len(arcs), size - 1] = matrix[count:, size - 1] = 1.0
        shared = matrix[:count, size + len(axes) :]
        shared[: len(arcs), : len(arcs)] = np.eye(len(arcs))
        shared[len(arcs) :, len(arcs) :] = systems[coded, None] == np.array(others, dtype="U1")
        matrix /= sigma[:, None]
        return Rows(matrix[:, :size], matrix[:, size:], labels, y / sigma, owners, sigma, inflation)

    @property
    def baseline_columns(self) -> range:
        """Where the baseline is among the columns of [B, C]."""
        first = len(self.local_names) if self.static else 1
        return range(first, first + 3)

    def accept(self, rows: Rows) -> None:
        """Note that the last epoch's rows have entered the model."""
        assert self._last is not None
        arcs = [label for label in rows.labels if isinstance(label, Arc)]
        if arcs and len(rows.y) > len(rows.owners):
            # The arcs of absent systems rest on an earlier datum, which this one would contradict.
            self._arcs = {arc.satellite: arc for arc in arcs}
        self.live = {
            label
            for label in (*self.live, *rows.labels)
            if not isinstance(label, Arc) or self._arcs.get(label.satellite) == label
        }
        if self._reference is None:
            coded = systems_of(self._last)[~np.isnan(self._last.code)]
            self._reference = self._reference_among(coded.tolist())

    def _reference_among(self, systems: list[str]) -> str | None:
        if self._reference is not None:
            return self._reference
        return "G" if "G" in systems else next(iter(systems), None)

    def _follow(self, epoch: Epoch, phased: Indices) -> list[Arc]:
        """The arcs of this epoch's phase. Those of systems that it does not hold wait."""
        held = {system_of(epoch, name) for name in epoch.satellites}
        old = {name: arc for name, arc in self._arcs.items() if name not in epoch.slipped}
        names = [epoch.satellites[i] for i in phased]
        self._arcs = {name: arc for name, arc in old.items() if system_of(epoch, name) not in held}
        self._arcs |= {name: old.get(name) or Arc(name, self.count) for name in names}
        self.count += 1
        return [self._arcs[name] for name in names]

    def _check(self, epoch: Epoch) -> None:
        if not isinstance(epoch, Epoch):
            raise InputError(f"epoch {self.count} is a {type(epoch).__name__}, not an Epoch")
        if (last := self._last) is not None:
            if (epoch.week, epoch.tow) <= (last.week, last.tow):
                raise InputError(f"epoch {self.count} is not later than the one before it")
            if (epoch.base != last.base).any():
                raise InputError(f"epoch {self.count} has another base than the one before it")
            if epoch.separate_clocks != last.separate_clocks:
                raise InputError(f"epoch {self.count} differs from the last in separate_clocks")
        self._last = epoch
