"""Random sparse networks: a unique solution is found, and one of two is never guessed."""

import math

import numpy as np
import pytest
from scipy.optimize import least_squares

import robustcvx as rc
from tests.survey.networks import reading, simulate, worst_error


def sparse_network(seed):
    """Two or three fixed points and up to four new ones, with hardly more sights than unknowns."""
    random = np.random.default_rng(seed)
    fixed, new = "ABC"[: random.integers(2, 4)], "PQRS"[: random.integers(1, 5)]
    truth = {name: (*random.uniform(0, 500, 2), 0) for name in fixed + new}
    sights = set()
    for count, name in enumerate(new * 2 + "".join(random.choice([*new], random.integers(3)))):
        earlier = fixed + new[: new.index(name)] if count < 2 * len(new) else fixed + new
        ends = [name, *map(str, random.permutation([n for n in earlier if n != name])[:2])]
        if random.random() < 0.5:
            sights.add(("distance", *sorted(ends[:2])))
        else:
            sights.add(("angle", *map(str, random.permutation(ends))))
    return truth, sorted(sights), fixed


def has_another_solution(truth, sights, fixed, starts=150):
    """By SciPy's least squares from random starts: whether the readings fit elsewhere too."""
    new = [name for name in truth if name not in fixed]
    readings = [reading(truth, *sight) for sight in sights]

    def misfit(x):
        moved = truth | {name: (*at, 0) for name, at in zip(new, x.reshape(-1, 2), strict=True)}
        gaps = [reading(moved, *sight) - r for sight, r in zip(sights, readings, strict=True)]
        pairs = zip(sights, gaps, strict=True)
        return [math.remainder(g, 400) / 1e-3 if s[0] == "angle" else g / 2e-3 for s, g in pairs]

    true, random = np.ravel([truth[name][:2] for name in new]), np.random.default_rng(0)
    for _ in range(starts):
        start = true + random.normal(size=len(true)) * random.choice([10, 100, 500])
        found = least_squares(misfit, start, max_nfev=60)
        if found.cost < 10 and np.abs(found.x - true).max() > 0.5:
            return True
    return False


@pytest.mark.parametrize("seed", range(40))
def test_the_truth_is_found_unless_another_solution_exists(seed):
    truth, sights, fixed = sparse_network(seed)
    try:
        result = simulate(truth, sights, fixed=fixed).adjust(rc.L2())
    except rc.InputError:
        assert has_another_solution(truth, sights, fixed)
    else:
        assert worst_error(result, truth) < 1e-4


def test_both_positions_are_named_and_a_rough_one_decides():
    truth = {"A": (0, 0, 0), "B": (0, 400, 0), "Q": (35, 428, 0)}
    sights = [("angle", "A", "Q", "B"), ("distance", "B", "Q")]
    with pytest.raises(rc.InputError, match=r"two mirror-image .*\(35\.00, 428\.00\)"):
        simulate(truth, sights, fixed="AB").adjust(rc.L2())
    assert worst_error(simulate(truth, sights, fixed="AB", given="Q").adjust(rc.L2()), truth) < 1e-6


def test_a_check_of_centimetres_decides_between_mirror_images():
    truth = {"A": (0, 0, 0), "B": (0, 400, 0), "C": (0.05, 900, 0), "Q": (200, 150, 0)}
    sights = [("distance", name, "Q") for name in "ABC"]
    assert worst_error(simulate(truth, sights, fixed="ABC", seed=1).adjust(rc.L2()), truth) < 0.02


def test_only_the_ambiguous_points_are_skipped():
    truth = {"A": (0, 0, 0), "B": (0, 400, 0), "P": (90, 70, 0)}
    truth |= {f"Q{k}": (50 + 20 * k, 300 - 9 * k, 0) for k in range(9)}
    sights = [("angle", "A", "P", "B"), ("distance", "A", "P")]
    sights += [("distance", end, name) for name in truth if name[0] == "Q" for end in "AB"]
    with pytest.warns(UserWarning, match="left out"):
        result = simulate(truth, sights, fixed="AB").adjust(rc.L2(), skip_unusable=True)
    assert list(result.points) == ["A", "B", "P"]
