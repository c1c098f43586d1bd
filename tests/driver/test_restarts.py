"""The driver runs a solver again while that gains something, and says why."""

from dataclasses import replace

import robustcvx as rc
from robustcvx.driver.driver import Driver
from robustcvx.standardise.layout import Layout
from tests.data import regression


class Damped(rc.solvers.Newton):
    """Goes all but a hundredth of the way, which gains four digits of the gap in each run."""

    share = 0.99

    def run(self, task, control):
        outcome = super().run(task, control)
        return replace(outcome, x=self.share * outcome.x)


class Stuck(Damped):
    share = 0.0


def solved(solver):
    A, y = regression()
    return Driver(Layout(rc.Problem(A, y, rc.L2())), A[0]).solve(solver)


def test_an_answer_that_falls_short_is_refined_until_it_is_certified():
    answer = solved(Damped())
    assert answer.certificate.ok and len(answer.restarts) == 2
    assert answer.restarts[-1] == "the certificate needs more digits"
    assert solved("newton").restarts == ()


def test_a_solver_that_gains_nothing_is_given_up_after_two_more_rounds():
    answer = solved(Stuck())
    assert not answer.certificate.ok and len(answer.restarts) == 2
