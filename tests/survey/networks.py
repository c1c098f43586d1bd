"""Networks with known truth, computed here with plain trigonometry (x north, y east)."""

import math

import numpy as np

from robustcvx.survey import Network

GON = 200 / math.pi

# Khodabandeh and Amiri-Simkooei (2011), Table 2. The coordinates are chosen to fit its residuals.
PAPER_POINTS = {
    1: (0, 0),
    2: (299.216, 0),
    3: (182.2, -90.0),
    4: (74.0, -94.6),
    5: (260.7, 87.2),
    6: (140.5, 180.8),
    7: (43.6, 121.6),
}
PAPER_LINES = [(a, b) for a in range(1, 8) for b in range(max(a + 1, 3), 8)]
PAPER_DISTANCES = [
    *(203.237, 120.083, 274.915, 229.005, 129.153, 147.634, 244.333, 95.359, 240.578, 283.081),
    *(108.314, 193.800, 273.941, 252.880, 260.669, 283.370, 218.337, 152.313, 219.884, 113.619),
]


def trilateration(first=0, last=20):
    network = Network()
    for name, (x, y) in PAPER_POINTS.items() if first == 0 else ():
        network.add_point(name, x, y, fix="xy" if name < 3 else "")
    for (a, b), value in zip(PAPER_LINES[first:last], PAPER_DISTANCES[first:last], strict=True):
        network.add("distance", a, b, value, stdev=10)
    return network


def reading(truth, kind, a, b, backsight=None):
    """What an observation reads without error, in metres or gon."""
    north, east, up = np.subtract(truth[b], truth[a])
    azimuth, level = math.atan2(east, north) * GON, math.hypot(north, east)
    if kind == "angle":
        return (azimuth - reading(truth, "azimuth", a, backsight)) % 400
    return {
        "distance": level,
        "azimuth": azimuth % 400,
        "direction": (azimuth - 37.0 * sum(map(ord, str(a)))) % 400,
        "s-distance": math.hypot(level, up),
        "z-angle": math.atan2(level, up) * GON,
        "dh": up,
        "dx": north,
        "dy": east,
        "dz": up,
    }[kind]


def simulate(truth, sights, *, fixed=(), given=(), datum=(), seed=None, blunders=None, **options):
    """Sights are (kind, from, to[, backsight]), with 2 mm or 10 cc. Blunders are in m or gon."""
    network, random = Network(**options), np.random.default_rng(seed)
    for name, position in truth.items():
        known = position if name in (*fixed, *given, *datum) else ()
        axes = "xyz" if any(kind in ("s-distance", "dh", "dz") for kind, *_ in sights) else "xy"
        network.add_point(name, *known, fix=axes * (name in fixed), datum=axes * (name in datum))
    for row, (kind, a, b, *back) in enumerate(sights):
        stdev, unit = (
            (10, 1e-4) if kind in ("direction", "angle", "azimuth", "z-angle") else (2, 1e-3)
        )
        value = reading(truth, kind, a, b, *back) + (blunders or {}).get(row, 0)
        value += 0 if seed is None else stdev * unit * random.normal()
        network.add(kind, a, b, value, stdev=stdev, backsight=back[0] if back else None)
    return network


def grid(size, kinds=("direction", "distance"), seed=0):
    """Uneven rows of points, each sighting its eight neighbours."""
    random, cells = np.random.default_rng(seed), [(i, j) for i in range(size) for j in range(size)]
    truth = {
        f"{i}.{j}": (*(100.0 * np.array([i, j]) + random.uniform(-20, 20, 2)), 9 * random.normal())
        for i, j in cells
    }
    near = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
    lines = [(f"{i}.{j}", f"{i + k}.{j + m}") for i, j in cells for k, m in near]
    return truth, [(kind, a, b) for a, b in lines if b in truth for kind in kinds]


def worst_error(result, truth):
    return max(
        abs(value - true)
        for name, point in result.points.items()
        for value, true in zip((point.x, point.y, point.z), truth[name], strict=True)
        if value is not None
    )
