"""The algorithms, one to a file. Pass an object from here as ``solver=`` to set its options."""

from robustcvx.solvers.alternating import Alternating
from robustcvx.solvers.base import Control, Outcome, Solver, Task
from robustcvx.solvers.dikin import Dikin
from robustcvx.solvers.interior_point import InteriorPoint
from robustcvx.solvers.irls import IRLS
from robustcvx.solvers.newton import Newton
from robustcvx.solvers.simplex import Simplex

__all__ = [
    "IRLS",
    "Alternating",
    "Control",
    "Dikin",
    "InteriorPoint",
    "Newton",
    "Outcome",
    "Simplex",
    "Solver",
    "Task",
]
