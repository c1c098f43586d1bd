"""Start values for the coordinates that were not given."""

from __future__ import annotations

import math
from collections.abc import Sequence

from robustcvx.survey.model.approximate.heights import place_in_height, place_in_space
from robustcvx.survey.model.approximate.plan import place_in_plan
from robustcvx.survey.model.approximate.ties import Ties
from robustcvx.survey.model.data import NetworkData
from robustcvx.survey.model.equations import bearing_frame
from robustcvx.survey.model.records import AXES, NEEDS, Observation


def start_values(
    network: NetworkData, observations: Sequence[Observation], known: dict[str, list[float]]
) -> dict[str, list[float]]:
    """x, y and z of every point: as given, else computed where needed and possible, else NaN.

    `known` holds the start values of an earlier adjustment, which take precedence.
    """
    start = {name: list(mark.position) for name, mark in network._marks.items()}
    for name, earlier in known.items():
        start[name] = [a if math.isnan(b) else b for a, b in zip(start[name], earlier, strict=True)]
    in_plan, in_height = set(), set()
    for given in observations:
        if given.kind in AXES and math.isnan(start[given.station][AXES.index(given.kind)]):
            start[given.station][AXES.index(given.kind)] = given.value
        if NEEDS[given.kind] != "z":
            in_plan.update(given.ids)
        if "z" in NEEDS[given.kind]:
            in_height.update(given.ids)

    frame = bearing_frame(network)
    plan = {
        name: complex(*frame @ at[:2])
        for name, at in start.items()
        if name in in_plan and not math.isnan(at[0] + at[1])
    }
    heights = {n: at[2] for n, at in start.items() if n in in_height and not math.isnan(at[2])}
    # Heights reduce slope distances to the plan, and the plan turns zenith angles into heights.
    count = -1
    while count < (count := len(plan) + len(heights)):
        if in_height - heights.keys():
            heights = place_in_height(observations, heights, plan)
        if in_plan - plan.keys():
            plan = place_in_plan(Ties(observations, heights, frame), plan)
        if len(plan) + len(heights) == count and in_height:
            for name, (u, v, z) in place_in_space(observations, plan, heights).items():
                plan.setdefault(name, complex(u, v))
                heights.setdefault(name, z)

    for name, at in plan.items():
        if math.isnan(start[name][0] + start[name][1]):
            start[name][:2] = frame.T @ [at.real, at.imag]
    for name, height in heights.items():
        start[name][2] = height
    return start
