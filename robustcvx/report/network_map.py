"""Maps of an adjusted network as inline SVG: an overview, sheets, and close-ups of suspects."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from markupsafe import Markup
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

from robustcvx.arrays import Indices
from robustcvx.report.network_text import by_severity, sight
from robustcvx.report.text import printable
from robustcvx.survey.model.records import ANGLE_UNITS, compass
from robustcvx.survey.result import Adjustment

STYLE = """
.map { display: block; border: 1px solid #d5dae1; font: 12px system-ui, sans-serif }
.map text { fill: #1c2430; paint-order: stroke; stroke: #fff; stroke-width: 3px }
.sights { stroke: #b4bdc9; stroke-width: .8; fill: none }
.ellipse { stroke: #0072b2; fill: #0072b2; fill-opacity: .13 }
.blunder, .suspect { stroke: #c81e0a; stroke-width: 2.6; fill: none; stroke-linecap: round }
.alternative { stroke: #e69f00; stroke-width: 2.2; stroke-dasharray: 6 4; fill: none }
.free { fill: #1c2430 } .held { fill: #fff; stroke: #1c2430; stroke-width: 1.6 }
.rule { stroke: #1c2430; stroke-width: 1.4; fill: none }
"""
_MARGIN, _FOOT = 46, 26
_CROWD = 150


def round_down(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed the value."""
    power = 10.0 ** math.floor(math.log10(value))
    return max(step * power for step in (1, 2, 5) if step * power <= value * 1.000001)


class NetworkMap:
    """Positions are complex, east + i north. A network without a plan gets a diagram."""

    def __init__(self, result: Adjustment) -> None:
        self.network = result._state.screening.network
        table = result.observations
        observed = {*table["from"], *table["to"], *table["backsight"]}
        points = [point for point in result.points.values() if point.id in observed]
        self.to_scale = sum(point.x is not None for point in points) > len(points) / 2
        self.points = [point for point in points if point.x is not None or not self.to_scale]
        self.index = {point.id: at for at, point in enumerate(self.points)}
        pairs = {
            (min(a, b), max(a, b))
            for end in ("to", "backsight")
            for station, target in zip(table["from"].tolist(), table[end].tolist(), strict=True)
            if (a := self.index.get(station)) is not None
            and (b := self.index.get(target)) is not None
        }
        self.sights = np.array(sorted(pairs), np.intp).reshape(-1, 2)
        flagged = by_severity(result)
        self.flagged = [
            (number, row, ends)
            for number, row in zip(flagged.index + 1, flagged.to_dict("records"), strict=True)
            for names in [[row["from"], *filter(None, (row["to"], row["backsight"]))]]
            if len(ends := [self.index[n] for n in names if n in self.index]) == len(names)
        ]
        if self.to_scale:
            north, east = compass(self.network.axes) @ np.array([(p.x, p.y) for p in self.points]).T
            self.at = east + 1j * north
        else:
            self.at = self._diagram()

    def _diagram(self) -> Any:
        """Scale the hop counts to a few pivots down to two dimensions."""
        count = len(self.points)
        graph = sparse.csr_matrix((np.ones(len(self.sights)), self.sights.T), shape=(count, count))
        hops = shortest_path(graph, directed=False, indices=np.arange(0, count, 1 + count // 60)).T
        squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
        squares -= squares.mean(axis=0)
        vectors, values, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], False)
        at = (vectors[:, :2] * np.sqrt(values[:2])) @ [1, 1j][: len(values)]
        # Points with the same neighbours would fall on one spot.
        return at + 0.15 * np.exp(2.4j * np.arange(count))

    def sheets(self, most_points: int) -> list[Indices]:
        """The points in compact groups, by halving across the longer side."""

        def split(group: Indices) -> Iterator[Indices]:
            if len(group) <= most_points:
                yield group
                return
            at = self.at[group]
            order = np.argsort(at.real if np.ptp(at.real) > np.ptp(at.imag) else -at.imag)
            for half in np.array_split(group[order], 2):
                yield from split(half)

        return list(split(np.arange(len(self.points))))

    def around(self, ends: list[int]) -> Indices:
        """These points and the few nearest to them."""
        return np.union1d(ends, np.argsort(np.abs(self.at - self.at[ends].mean()))[:8])

    def draw(self, focus: Indices, width: int = 1000, tallest: int = 640) -> Markup:
        """The part of the map that holds the points in `focus`."""
        centred = self.at[focus] - self.at[focus].mean()
        # A corridor is turned to lie along the page.
        turn = cmath.rect(1, -cmath.phase((centred**2).sum()) / 2)
        if np.ptp((centred * turn).real) < 2.5 * np.ptp((centred * turn).imag):
            turn = 1
        page = (self.at * turn).conjugate()
        low = complex(page[focus].real.min(), page[focus].imag.min())
        span = complex(page[focus].real.max(), page[focus].imag.max()) - low
        room = complex(width - 3 * _MARGIN, tallest - 2 * _MARGIN)
        zoom = 1 / (max(span.real / room.real, span.imag / room.imag) or 1)
        height = round(max(span.imag * zoom + 2 * _MARGIN, 220))
        page = (page - low - span / 2) * zoom + complex(width, height) / 2
        inside = (abs(page.real - width / 2) < width / 2) & (
            abs(page.imag - height / 2) < height / 2
        )
        shown = np.flatnonzero(inside)
        spacing = 60.0
        if len(shown) > 1:
            spots = np.column_stack([page[shown].real, page[shown].imag])
            spacing = float(np.median(KDTree(spots).query(spots, k=2)[0][:, 1]))

        lines = "".join(_path(page[pair]) for pair in self.sights[inside[self.sights].any(axis=1)])
        parts = [Markup('<path class="sights" d="{}"/>').format(lines)]
        ellipses, per_mm = self._ellipses(page, shown, turn, min(max(spacing / 2.5, 12), 36))
        parts += [*ellipses, *self._symbols(page, shown, spacing), *self._marks(page, inside)]
        parts += [*self._labels(page, shown, width), *self._key(width, height, zoom, turn, per_mm)]
        svg = Markup('<svg class="map" role="img" width="{0}" viewBox="0 0 {0} {1}">{2}</svg>')
        return svg.format(width, height + _FOOT, Markup("\n").join(parts))

    def _ellipses(
        self, page: Any, shown: Indices, turn: complex, size: float
    ) -> tuple[list, float]:
        if len(shown) > _CROWD:
            # One ellipse to a cell, or they would merge into a blot.
            cells = np.floor(page[shown].real / 22) + 1j * np.floor(page[shown].imag / 22)
            shown = shown[np.unique(cells, return_index=True)[1]]
        points = [(page[at], self.points[at]) for at in shown]
        shapes = [
            (at, p.major_mm, p.minor_mm, p.azimuth) if self.to_scale else (at, p.sz_mm, p.sz_mm, 0)
            for at, p in points
        ]
        shapes = [shape for shape in shapes if shape[1]]
        if not shapes:
            return [], 0.0
        per_mm = size / float(np.quantile([shape[1] for shape in shapes], 0.9))
        unit = ANGLE_UNITS[self.network.angle_unit].size * (1 if self.network.clockwise else -1)
        ellipse = Markup(
            '<ellipse class="ellipse" rx="{:.1f}" ry="{:.1f}" '
            'transform="translate({:.1f} {:.1f}) rotate({:.1f})"/>'
        )
        drawn = []
        for at, major, minor, azimuth in shapes:
            angle = math.degrees(azimuth * unit - cmath.phase(turn)) - 90
            axes = major * per_mm, max(minor * per_mm, 0.3)
            drawn.append(ellipse.format(*axes, at.real, at.imag, angle))
        return drawn, per_mm

    def _marks(self, page: Any, inside: Any) -> Iterator[Markup]:
        for number, row, ends in reversed(self.flagged):
            if inside[ends].any():
                at = page[ends]
                path = "".join(_path(at[[0, k]]) for k in range(1, len(ends)))
                if not path or abs(at[-1] - at[0]) < 12:
                    # Too short to see as a line.
                    path += f"M{at.mean().real - 8:.1f} {at.mean().imag:.1f}a8 8 0 1 0 0 -.1"
                title = printable(f"no. {number}: {row['kind']} {sight(row)} ({row['flag']})")
                mark = Markup('<path class="{}" d="{}"><title>{}</title></path>')
                yield mark.format(row["flag"], path, title)

    def _symbols(self, page: Any, shown: Indices, spacing: float) -> Iterator[Markup]:
        dot = '<circle class="free" cx="{0:.1f}" cy="{1:.1f}" r="{2}"><title>{3}</title></circle>'
        held = '<path class="held" d="M{0:.1f} {1:.1f}m0 -7l6 11h-12z"><title>{3}</title></path>'
        for at in shown:
            point = self.points[at]
            symbol = Markup(held if ("x" if self.to_scale else "z") in point.fixed else dot)
            radius = 2.6 if spacing > 12 else 1.2
            yield symbol.format(page[at].real, page[at].imag, radius, printable(point.id))

    def _labels(self, page: Any, shown: Indices, width: int) -> Iterator[Markup]:
        """As many names as fit without overlap, those of suspects and fixed points first."""
        urgent = {at for _, _, ends in self.flagged for at in ends}
        order = sorted(shown, key=lambda at: (at not in urgent, not self.points[at].fixed))
        crowded, spots = len(shown) > _CROWD, page[shown]
        boxes: list[tuple[float, float, float]] = []
        if crowded:
            order = order[:15] if urgent else order[:: len(order) // 14]
        for at in order:
            name = printable(self.points[at].id)
            name = name if len(name) <= 20 else name[:19] + "…"
            wide, here, gap = 7.4 * len(name), page[at], 14 if crowded else 9
            for across, down in ((7, -gap), (7, gap + 9), (-7 - wide, -gap), (-7 - wide, gap + 9)):
                x, y = here.real + across, here.imag + down
                clear = all(
                    abs(y - b) > 13 or x > a + w + 3 or a > x + wide + 3 for a, b, w in boxes
                )
                hidden = (abs(spots.real - x - wide / 2) < wide / 2 + 3) & (
                    abs(spots.imag - y + 4) < 8
                )
                if clear and not hidden.any() and 0 < x < width - wide and y > 12:
                    boxes.append((x, y, wide))
                    yield _text(x, y, name)
                    break

    def _key(
        self, width: int, top: int, zoom: float, turn: complex, per_mm: float
    ) -> Iterator[Markup]:
        yield Markup('<rect y="{}" width="{}" height="{}" fill="#f6f8fa"/>').format(
            top, width, _FOOT
        )
        y, bars = top + _FOOT / 2, []
        if self.to_scale:
            metres = round_down(width / 7 / zoom)
            bars.append((metres * zoom, f"{metres:,g} m", "rule"))
            north, foot = 9 * (1j * turn).conjugate(), complex(width - 36, y)
            arrow = foot + north * np.array([-1, 1, 0.3 + 0.4j, 1, 0.3 - 0.4j])
            yield Markup('<path class="rule" d="{}"/>').format(_path(arrow))
            yield _text(width - 20, y + 4, "N")
        if per_mm:
            mm = round_down(50 / per_mm)
            bars.append(
                (
                    mm * per_mm,
                    f"{mm:,g} mm {'ellipse' if self.to_scale else 'in height'}",
                    "ellipse",
                )
            )
        x = 12.0
        for length, label, style in bars:
            bar = Markup('<path class="{}" d="M{:.1f} {}v-4v8v-4h{:.1f}v-4v8v-4"/>')
            yield bar.format(style, x, y, length)
            yield _text(x + length + 6, y + 4, label)
            x += length + 7 * len(label) + 30


def _path(corners: Any) -> str:
    return "M" + "L".join(f"{at.real:.1f} {at.imag:.1f}" for at in corners.tolist())


def _text(x: float, y: float, words: str) -> Markup:
    return Markup('<text x="{:.1f}" y="{:.1f}">{}</text>').format(x, y, words)
