"""What the driver hands back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from robustcvx.driver.history import Recorder
from robustcvx.proof.certificate import Certificate, DualPoint, Evaluation
from robustcvx.solvers.base import Outcome, Solver

if TYPE_CHECKING:
    from robustcvx.proof.conic import ConicBound


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's answer, with its verdict.

    Its proof is `dual`, or `bound` where the layout has obstacles. `restarts` has the reason for
    each round after the first.
    """

    solver: Solver
    outcome: Outcome
    evaluation: Evaluation
    certificate: Certificate
    dual: DualPoint | None
    iterations: int
    recorder: Recorder
    bound: ConicBound | None = None
    restarts: tuple[str, ...] = ()

    @property
    def is_accepted(self) -> bool:
        """Certified; or, where nothing can be proved, feasible and called optimal by the solver."""
        certificate = self.certificate
        if math.isnan(certificate.gap):
            return self.outcome.stop == "converged" and certificate.violation <= certificate.tol
        return certificate.ok

    @property
    def shortfall(self) -> tuple[bool, float, float]:
        """Lower is better."""
        certificate = self.certificate
        gap = 0.0 if math.isnan(certificate.gap) else certificate.gap
        return not self.is_accepted, max(certificate.violation, certificate.tol), gap
