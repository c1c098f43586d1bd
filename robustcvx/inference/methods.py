"""The inference methods that every kind of fit shares."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import InferenceWarning, InputError, listing, warn
from robustcvx.inference.hypotheses import WaldTest, as_hypotheses, wald_test
from robustcvx.inference.result import Inference, as_level
from robustcvx.inference.weighting import FREQUENCY, SAMPLING

KINDS = ("classical", "a-priori", "sandwich", "clustered", "bootstrap", "nid", "ker")


class Uncertain:
    """Standard errors and intervals, computed when first asked for."""

    #: What the weights stand for, in the twin that `_weighted_as` makes.
    _weighting: str | None = None

    def _infer(self, kind: str | None, clusters: Any, draws: int, seed: Any) -> Inference:
        raise NotImplementedError

    @cached_property
    def _inferences(self) -> dict[tuple[Any, ...], Inference]:
        return {}

    def _fitted_clusters(self, clusters: Any) -> Any:
        return clusters

    def _weighted_as(self, weights: Any, kind: str | None = None) -> Self:
        """The same fit, with its weights known to be counts or sampling weights."""
        if weights is None:
            return self
        if not isinstance(weights, str) or weights not in (FREQUENCY, SAMPLING):
            raise InputError(
                f"weights here says what the fit's weights stand for: {FREQUENCY!r} or {SAMPLING!r}"
            )
        if weights == SAMPLING and kind in ("classical", "a-priori"):
            raise InputError(
                f"kind={kind!r} does not hold for sampling weights; use kind='sandwich'"
            )
        twin = copy.copy(self)
        vars(twin).pop("_sample", None)
        vars(twin).update(_weighting=weights, _inferences=self._inferences)
        return twin

    def _quiet_inference(
        self,
        kind: str | None = None,
        *,
        clusters: Any = None,
        weights: str | None = None,
        draws: int = 500,
        seed: Any = 0,
    ) -> Inference:
        fit = self._weighted_as(weights, kind)
        if kind is not None and not (isinstance(kind, str) and kind in KINDS):
            raise InputError(f"kind must be one of {listing(map(repr, KINDS))}, not {kind!r}")
        if clusters is not None:
            if kind not in (None, "clustered", "sandwich", "bootstrap"):
                raise InputError(f"clusters go with kind='clustered' or 'bootstrap', not {kind!r}")
            return fit._infer(kind, self._fitted_clusters(clusters), draws, seed)
        if kind == "clustered":
            raise InputError("kind='clustered' needs clusters=, a label for each row")
        if not (isinstance(seed, int) and isinstance(draws, int)):
            return fit._infer(kind, None, draws, seed)
        key = (kind, weights, draws, seed)
        if key not in self._inferences:
            self._inferences[key] = fit._infer(kind, None, draws, seed)
        return self._inferences[key]

    def inference(
        self,
        kind: str | None = None,
        *,
        clusters: Any = None,
        weights: str | None = None,
        draws: int = 500,
        seed: Any = 0,
    ) -> Inference:
        """Standard errors, intervals and p-values of one kind.

        With ψ = ρ′ at the residuals, the formulas are H⁻¹ J H⁻¹, where H = Σ ψ′ᵢ aᵢ aᵢᵀ and
        J = Σ ψᵢ² aᵢ aᵢᵀ.

        Parameters
        ----------
        kind : str, optional
            "classical" takes all errors to have one distribution. "a-priori" takes them to be
            normal with the given `sigma` or `cov`. "sandwich" lets their spread vary, and
            "clustered" lets them be correlated within clusters. "bootstrap" refits to resampled
            data. "nid" and "ker" are R quantreg's sandwiches. By default, the formula that suits
            the fit; the result's `kind` names it.
        clusters : array, optional
            A label for each row, or two columns of them for two-way clusters. The bootstrap then
            resamples whole clusters.
        weights : {"frequency", "sampling"}, optional
            What the fit's weights stand for: counts of equal rows, or the inverse of each row's
            chance to be sampled. By default counts, with a warning where they plainly are none.
        draws : int
            The number of bootstrap resamples.
        seed : int or numpy.random.Generator
            For the bootstrap.

        Raises
        ------
        InputError
            Where the formula does not hold, naming what does.

        Warns
        -----
        InferenceWarning
            Where the figures are in doubt.

        Examples
        --------
        >>> import robustcvx as rc
        >>> fit = rc.fit([1, 1, 1, 1], [1, 2, 4, 5], rc.L2(), sigma=2)
        >>> fit.inference().kind, fit.standard_errors
        ('a-priori', array([1.]))
        """
        inference = self._quiet_inference(
            kind, clusters=clusters, weights=weights, draws=draws, seed=seed
        )
        for note in inference.notes:
            warn(InferenceWarning(note))
        return inference

    def covariance(self, kind: str | None = None, **options: Any) -> Array:
        """The n × n covariance of x. The arguments are those of `inference`."""
        return self.inference(kind, **options).covariance()

    @property
    def standard_errors(self) -> Array:
        """Of the default kind. For another, use ``inference(kind).standard_errors``."""
        return self.inference().standard_errors

    def confidence_intervals(
        self, level: float = 0.95, *, kind: str | None = None, **options: Any
    ) -> Array:
        """The lower and upper end for each coefficient, as an n × 2 array.

        Parameters
        ----------
        level : float
            The chance that an interval holds the truth.
        kind, **options
            As for `inference`.
        """
        level = as_level(level)
        return self.inference(kind, **options).confidence_intervals(level)

    def wald_test(
        self, hypothesis: Any, value: Any = None, *, kind: str | None = None, **options: Any
    ) -> WaldTest:
        """Test C x = d by F = (C x − d)ᵀ (C V Cᵀ)⁻¹ (C x − d)/q, where V is x's covariance.

        Parameters
        ----------
        hypothesis : str, list of str or matrix
            Equations in the coefficients' names, such as ``"a = 0, b = 2*c"``; names alone, or a
            formula's term such as ``"C(g)"``, to test that they are all 0; or C, with a row for
            each hypothesis.
        value : float or array, optional
            d, where the hypothesis does not give it. By default 0.
        kind, **options
            As for `inference`.

        Examples
        --------
        >>> import robustcvx as rc
        >>> rc.fit([1, 1, 1, 1], [1, 2, 4, 5], rc.L2(), names=["mean"]).wald_test("mean = 2")
        WaldTest(F(1, 3) = 1.2, p = 0.353, classical)
        """
        C, d = as_hypotheses(hypothesis, value, list(self.coefficients))  # type: ignore[attr-defined]
        found = self.inference(kind, **options)
        C, d = found._separated(C, d)
        # In their own standard errors, no variance can leave the range of a float.
        units = np.where((units := found._deviations(C)) > 0, units, 1.0)
        C, d = C / units[:, None], d / units
        return wald_test(
            C @ found._x - d, found._covariance(C), found.degrees_of_freedom, found.kind
        )
