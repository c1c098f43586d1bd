"""The build, the batches and the inline helpers that all kernels share."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustcvx import kernels
from robustcvx.kernels import sources
from robustcvx.kernels.pieces import table_of
from robustcvx.model.curve import Curve
from robustcvx.model.parts import Piece, PowerPiece

needs_kernels = pytest.mark.skipif(not kernels.available(), reason="the kernels are not built")
quick = settings(max_examples=100, deadline=None, derandomize=True)
tied_values = st.lists(st.integers(-20, 20).map(float), min_size=1, max_size=150)


@pytest.mark.skipif(os.environ.get("ROBUSTCVX_KERNELS") != "required", reason="they are optional")
def test_required_kernels_are_there():
    assert kernels.available()


def test_a_change_to_an_included_file_outdates_the_module(tmp_path):
    folder = shutil.copytree(Path(kernels.__file__).parent, tmp_path / "kernels")
    module, source = folder / "module.so", folder / "_probes.pyx"
    module.touch()
    sources.record(module, source)
    assert sources.matches(module, source)
    (folder / "vectors.h").write_text("changed")
    assert not sources.matches(module, source)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_a_batch_is_cut_alike_for_any_number_of_threads(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    assert kernels.run_batch(lambda *ends: ends, 7, 3) == [(0, 3), (3, 6), (6, 7)]


@needs_kernels
@quick
@given(tied_values)
def test_median(values):
    assert kernels.compiled("_probes").median_of(np.array(values)) == np.median(values)


@needs_kernels
@quick
@given(tied_values, st.floats(0.001, 1.2))
def test_weighted_selection(values, share):
    keys, items = np.array(values), np.arange(len(values))
    weights = 1.0 + items % 3
    target = share * weights.sum()
    place = kernels.compiled("_probes").weighted_place(keys, items, weights, target)
    assert (keys == np.array(values)[items]).all()
    assert weights[items[:place]].sum() < target
    if place < len(keys):
        assert weights[items[: place + 1]].sum() >= target
        assert keys[: place + 1].max() == keys[place] == keys[place:].min()


@needs_kernels
def test_algebra():
    probes, A = kernels.compiled("_probes"), np.random.default_rng(0).normal(size=(5, 21))
    assert probes.inner_product(A[0], A[1]) == pytest.approx(A[0] @ A[1])
    x = A @ A.T @ np.arange(5.0)
    assert probes.solve_in_place(A @ A.T, x)
    assert x == pytest.approx(np.arange(5.0), abs=1e-12)
    assert not probes.solve_in_place(np.ones((2, 2)), np.ones(2))


@needs_kernels
@pytest.mark.parametrize("t", [-3.0, -0.2, 0.5, 0.7, 4.0])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_table_is_its_curve(t, side):
    curve = Curve.of(Piece(-1, 2, 0.5), Piece(-1, np.inf, 0.1, 2.0), PowerPiece(1.5, 2, 3, -1))
    expected = curve.value(t), curve.slope(t, side), curve.curvature(t)
    assert kernels.compiled("_probes").evaluate(table_of(curve), t, side) == pytest.approx(expected)
