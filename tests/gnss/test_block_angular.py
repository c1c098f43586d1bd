import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustcvx.solvers.block_angular.factors import repaired
from robustcvx.solvers.block_angular.recursion import BlockAngularHuber, UndeterminedBlock


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), size=st.integers(1, 3), threshold=st.sampled_from([0.2, 2.0]))
def test_ragged_dense_blocks_match_cvxpy(seed, size, threshold):
    rng = np.random.default_rng(seed)
    solver, shared, residuals, blocks = BlockAngularHuber(threshold), cp.Variable(6), [], []
    for _ in range(6):
        labels = rng.permutation(6)[: rng.integers(0, 4)].tolist()
        rows = size + len(labels) + rng.integers(0, 6)
        B, C = rng.normal(size=(rows, size)), rng.normal(size=(rows, len(labels)))
        y = 3 * rng.standard_cauchy(rows)
        assert solver.add(B, C, labels, y, tol=1e-10).converged
        residuals.append(y - B @ cp.Variable(size) - (C @ shared[labels] if labels else 0))
        blocks.append((B, C, labels, y))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(cp.hstack(residuals), threshold))))
    ours = [
        y - B @ z - C @ solver.shared[[solver.places[label] for label in labels]]
        for (B, C, labels, y), z in zip(blocks, solver.estimates().local, strict=True)
    ]
    objective = cp.huber(np.concatenate(ours), threshold).value.sum()
    assert objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-6, abs=1e-7)


def test_a_dropped_outlier_keeps_its_bounded_pull():
    # Each block measures the one shared unknown directly; its first row fixes the local one.
    B, C = np.eye(4, 1), 1 - np.eye(4, 1)
    solver = BlockAngularHuber(1.0, window=1)
    for y in ([0, 0, 0, 1000], [0, 0, 0, 0], [0, 0, 0, 0]):
        solver.add(B, C, ["a"], np.array(y, dtype=float), tol=1e-12)
    # Eight zeros pull with −a each, and the outlier with 1.
    assert solver.shared == pytest.approx([1 / 8])


def test_a_refused_block_changes_nothing():
    solver = BlockAngularHuber(1.0, window=1)
    solver.add(np.eye(2, 1), np.ones((2, 1)), ["a"], np.array([3.0, 2.0]), tol=1e-9)
    with pytest.raises(UndeterminedBlock):
        solver.add(np.ones((2, 1)), np.ones((2, 1)), ["b"], np.zeros(2), tol=1e-9)
    assert solver.places == {"a": 0}
    assert solver.estimates().local.ravel() == pytest.approx([1.0])


GEOMETRY = np.c_[np.ones(6), np.random.default_rng(0).normal(size=(6, 3))]
BOTH = np.vstack((100 * GEOMETRY, GEOMETRY))


def test_the_first_repair_rule_takes_all_phase_and_the_smallest_code_residuals():
    residuals = np.array([0, 0, 99, 0, 0, 0, 1, 9, 3, 8, 2, 4.0])
    active = repaired(np.c_[BOTH, np.eye(12, 6)], residuals <= 1.5, residuals)
    assert active.nonzero()[0].tolist() == [0, 1, 2, 3, 4, 5, 6, 8, 10, 11]


def test_the_second_repair_rule_takes_other_satellites():
    residuals = np.array([0, 0, 7, 9, 9, 9, 0, 2, 3, 9, 8, 9.0])
    assert repaired(BOTH, residuals <= 1.5, residuals).nonzero()[0].tolist() == [0, 1, 6, 8, 10]
