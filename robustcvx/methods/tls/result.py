"""The result of a total least squares fit, and its check against cvxpy."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.driver.history import History
from robustcvx.errors import InputError, SolverError, listing
from robustcvx.fitting.result import new_rows
from robustcvx.inference.methods import Uncertain
from robustcvx.inference.prediction import Prediction
from robustcvx.inference.result import Inference, as_level
from robustcvx.inference.summary import Summary, coefficient_table, estimates_table
from robustcvx.linalg.matrices import as_dense
from robustcvx.methods.tls.inference import infer
from robustcvx.model.problem import Problem
from robustcvx.text import Text, printable


@dataclass(frozen=True)
class TLSCheck:
    """What cvxpy finds for the corrections at a fit's x.

    Attributes
    ----------
    objective : float
        The least cost of corrections that make x fit.
    stationarity : float
        The largest cosine between cvxpy's multipliers and a column of its corrected A. The
        objective's gradient is their product, so this is zero at a stationary point.
    agree : bool
        Whether the objectives are equal and x is stationary, both within 1e-5.
    """

    objective: float
    stationarity: float
    agree: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TLSFit(Uncertain):
    """A total least squares fit: (A + correction_A) x = y + correction_y.

    Attributes
    ----------
    x : array
        The coefficients.
    status : str
        "stationary" for a robust fit, which is not convex; "optimal" for plain total least squares
        where the SVD solves it; else "inaccurate", with a warning.
    correction_A, correction_y : array
        The corrections that put every row on the plane.
    outliers : array
        The outlying cells, a pair (row, column of [A y]) to a row.
    outlier_sizes : array
        What each of those cells holds beyond ordinary noise, in its column's units.
    objective : float
        Σ ρ(correction/sigma) over all cells; for ``method="mm"``, Σ ρ(distance) over the rows.
    scale : float
        The standard deviation of an ordinary cell's error over its sigma: given, or estimated.
    stationarity : float
        The gradient's relative size, which is zero at a stationary point.
    history : History
        The objective along the descent that won.
    options : dict
        With `A` and `y`, the arguments that make ``robust_tls`` repeat this fit.
    iterations : int
        The steps of the descent that won.
    message : str
        A remark on how the fit ended, if there is one.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.robust_tls([1, 2, 3, 4, 5, 6], [0.5, 1, 1.5, 4, 2.5, 3], scale=0.01)
    >>> fit.status, fit.outliers, fit.crosscheck().agree
    ('stationary', array([[3, 1]]), True)
    """

    x: Array
    status: str
    correction_A: Array
    correction_y: Array
    outliers: Indices
    outlier_sizes: Array
    objective: float
    scale: float
    stationarity: float
    iterations: int
    history: History
    options: dict[str, Any]
    message: str = ""
    _data: Problem = field()

    @property
    def A(self) -> Matrix:
        """The design as it was given."""
        return self._data.A

    @property
    def y(self) -> Array:
        """The observations as they were given."""
        return self._data.y

    @property
    def residuals(self) -> Array:
        """y − A x."""
        return self.y - self.A @ self.x

    @property
    def distances(self) -> Array:
        """Each row's signed distance from the plane: its residual over ‖sigma · (x, −1)‖."""
        return self.residuals / np.linalg.norm(self._sigma * np.append(self.x, -1.0), axis=1)

    @property
    def _sigma(self) -> Array:
        """The standard deviation of each cell of [A y], up to `scale`."""
        given = self.options["sigma"]
        sigma = np.ones((len(self.y), len(self.x) + 1)) * (1.0 if given is None else given)
        sigma[:, list(self.options["exact_columns"])] = 0.0
        return sigma

    @property
    def coefficients(self) -> dict[str, float]:
        """x by name."""
        return dict(zip(self._data.labels, self.x.tolist(), strict=True))

    def predict(self, A: Any, *, interval: str | None = None, **options: Any) -> Any:
        """A x for new rows. A DataFrame's columns are matched by name.

        With ``interval="confidence"``, it is ``(value, lower, upper)`` by the bootstrap.

        Parameters
        ----------
        A, interval, **options
            As for `Fit.predict`.
        """
        rows = new_rows(self._data, A)
        if interval is None and not options:
            return rows @ self.x
        if interval != "confidence":
            raise InputError(f"total least squares has interval='confidence', not {interval!r}")
        level = as_level(options.pop("level", 0.95))
        return Prediction(rows @ self.x, *self.inference(**options)._bounds(rows, level).T)

    def crosscheck(self) -> TLSCheck:
        """Solve the convex problem of the corrections at this x by cvxpy, cell by cell."""
        import cvxpy as cp

        size, loss, sigma = len(self.x), self._data.loss, self._sigma
        deviations = np.linalg.norm(sigma * np.append(self.x, -1.0), axis=1)
        weights, threshold = self._data.row_weights, self.options["threshold"]
        if loss.is_high_breakdown:
            # It is stationary if it is so as plain total least squares under its own weights.
            if not self.scale:
                return TLSCheck(0.0, 0.0, True)
            final: Any = loss.at_scale(self.scale)
            weights, threshold = weights * final.weight(self.distances), math.inf
        used = np.flatnonzero(weights)
        mean = float(weights[used].mean())
        weights, misses, sigma = weights[used] / mean, self.distances[used], sigma[used]
        shares = sigma * np.append(self.x, -1.0) / deviations[used, None]
        unit = (
            max(self.scale, float(np.median(np.abs(misses)))) or float(np.abs(misses).max()) or 1.0
        )
        h = threshold if threshold == math.inf else threshold * self.scale / unit
        cells = cp.Variable((len(misses), size + 1))
        # Far out the cost is linear, so a gross miss is cut short and the rest is priced after.
        near = (misses / unit).clip(-100 * (size + h), 100 * (size + h))
        fits = cp.sum(cp.multiply(cells, shares), axis=1) == near
        cost = cp.sum(weights @ (cp.huber(cells, h) if h < math.inf else cp.square(cells)))
        stated = cp.Problem(cp.Minimize(cost / 2), [fits])
        stated.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if cells.value is None:
            raise SolverError(f"cvxpy did not find the corrections: {stated.status}")
        moves, lead = cells.value, (np.arange(len(used)), np.abs(shares).argmax(axis=1))
        moves[lead] += (misses / unit - near) / shares[lead]
        # Each row's equation was divided by its deviation.
        corrected = as_dense(self.A[used]) + (unit * sigma * moves)[:, :size]
        basis = np.linalg.qr(corrected / deviations[used, None])[0]
        pulls = np.ravel(fits.dual_value)
        cosine = float(np.abs(pulls @ basis).max() / (np.linalg.norm(pulls) or 1.0))
        objective = (
            float(stated.value + np.abs(pulls) @ np.abs(misses / unit - near)) * mean * unit**2
        )
        if loss.is_high_breakdown:
            lengths = np.full(len(self.y), np.inf)
            lengths[used] = unit * np.linalg.norm(moves, axis=1)
            objective = float(self._data.row_weights @ final.value(lengths))
        is_exact = (
            self.objective == 0 or np.abs(self.residuals).max() <= 1e-13 * np.abs(self.y).max()
        )
        agree = is_exact or (
            math.isclose(objective, self.objective, rel_tol=1e-5) and cosine <= 1e-5
        )
        return TLSCheck(objective, 0.0 if is_exact else cosine, bool(agree))

    def _infer(self, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
        return infer(self, kind, clusters, draws, seed)

    def summary(self, kind: str | None = None, *, level: float = 0.95, **options: Any) -> Text:
        """Status, coefficients and outlying cells; with "bootstrap", also their uncertainty.

        Parameters
        ----------
        kind, level, **options
            As for `Fit.summary`.
        """
        labels = self._data.labels
        names = [printable(name) for name in (*labels, "y")]
        cells = listing(f"row {row} of {names[column]}" for row, column in self.outliers)
        head = [
            f"Total least squares fit of {len(self.y)} rows: {self.status}",
            f"objective {self.objective:.10g}, scale {self.scale:.6g}",
            *([self.message] if self.message else []),
        ]
        rows = estimates_table(labels, self.x)
        foot = ["standard errors take a refit for each resample: summary('bootstrap')"]
        if kind is not None or options:
            rows, foot = coefficient_table(self, labels, self.x, level, kind, options)
        return Summary.of(head, rows, [*foot, f"outlying cells: {cells or 'none'}"])

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=6, threshold=12)
        return f"TLSFit({self.status}, objective={self.objective:.8g}, x={x})"
