"""GNU Gama's gama-local input format."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from robustcvx.arrays import Matrix
from robustcvx.errors import InputError, listing
from robustcvx.survey.formats.markup import Element
from robustcvx.survey.model.records import AXES, Mark, number, point_id
from robustcvx.survey.network import Network

_SIGHT = {"from", "to", "val", "stdev", "from_dh", "to_dh"}
_DEFAULT_STDEV = {
    "direction": "direction-stdev",
    "angle": "angle-stdev",
    "azimuth": "azimuth-stdev",
    "z-angle": "zenith-angle-stdev",
    "distance": "distance-stdev",
    "s-distance": "distance-stdev",
}
_GROUPS = {
    "obs": set(_DEFAULT_STDEV),
    "height-differences": {"dh"},
    "vectors": {"vec"},
    "coordinates": {"point"},
}
_CONTAINERS = {"network", "description", "points-observations", *_GROUPS}
# A misspelt attribute would change the result without a word, so these are checked.
_ATTRIBUTES = {
    **dict.fromkeys(_DEFAULT_STDEV, _SIGHT),
    "angle": _SIGHT | {"bs", "fs", "rs", "bs_dh", "fs_dh"},
    "dh": {"from", "to", "val", "stdev", "dist"},
    "vec": {"from", "to", "dx", "dy", "dz", "from_dh", "to_dh"},
    "point": {"id", "x", "y", "z", "fix", "adj"},
    "obs": {"from", "from_dh", "orientation"},
    "cov-mat": {"dim", "band"},
    "points-observations": set(_DEFAULT_STDEV.values()),
    "network": {"axes-xy", "angles", "epoch"},
}
_PARAMETERS = {
    *("sigma-apr", "conf-pr", "tol-abs", "sigma-act", "algorithm", "cov-band", "angular"),
    *("angles", "language", "encoding", "latitude", "ellipsoid", "update-constrained-coordinates"),
}
_ANTENNAS = "from_dh and to_dh on <vec> are not applied: vectors must run from mark to mark."


class _Located(InputError):
    """An error that already names its line."""


@contextmanager
def _reading(element: Element, allowed: Collection[str]) -> Iterator[dict[str, str]]:
    """Check an element's name and attributes, and put its line on any error."""
    try:
        if element.tag not in allowed:
            raise InputError(f"<{element.tag}> does not belong here; expected {listing(allowed)}")
        known = _ATTRIBUTES.get(element.tag)
        if known and (strange := element.attributes.keys() - known - {"extern"}):
            name = min(strange)
            close = difflib.get_close_matches(name.lower(), known, 1)
            hint = f"; did you mean {close[0]}?" if close else ""
            raise InputError(f"<{element.tag}> has no attribute {name}{hint}")
        # So would an element that has lost its "<", or lies inside one that is not read further.
        if element.tag not in ("description", "cov-mat") and (words := element.text.split()):
            raise InputError(f"<{element.tag}> holds stray text: {' '.join(words)[:50]!r}")
        if element.children and element.tag not in _CONTAINERS:
            raise InputError(f"<{element.tag}> cannot hold <{element.children[0].tag}>")
        yield element.attributes
    except _Located:
        raise
    except InputError as error:
        raise _Located(f"line {element.line}: {error}") from None


def read_gkf(root: Element, settings: dict[str, Any]) -> Network:
    """The network that a gama-local document describes. `settings` are those of `Network`."""
    if root.tag not in ("gama-local", "gama-xml"):
        raise InputError(f"the root element is <{root.tag}>, where <gama-local> is expected")
    if [child.tag for child in root.children] != ["network"]:
        raise InputError("<gama-local> must hold exactly one <network>")
    (body,) = root.children
    network = _empty_network(body, settings)
    for section in body.children:
        with _reading(section, ("description", "parameters", "points-observations")) as defaults:
            for child in section.children if section.tag == "points-observations" else ():
                with _reading(child, ("point", *_GROUPS)) as attributes:
                    if child.tag == "point":
                        _merge_point(network, attributes)
                    else:
                        _read_group(network, child, defaults)
    if {given.unit.name for given in network._observations} - {"m"} == {"deg"}:
        network.angle_unit = "deg"
    return network


def _empty_network(body: Element, settings: dict[str, Any]) -> Network:
    given: dict[str, str] = {}
    for child in body.children:
        if child.tag == "parameters":
            given.update(child.attributes)
    with _reading(body, ("network",)) as attributes:
        angles = attributes.get("angles", "left-handed")
        if angles not in ("left-handed", "right-handed"):
            raise InputError(f"angles must be left-handed or right-handed, not {angles!r}")
    actual = given.get("sigma-act", "aposteriori")
    if actual not in ("apriori", "aposteriori"):
        raise InputError(f"sigma-act must be apriori or aposteriori, not {actual!r}")
    network = Network(
        axes=attributes.get("axes-xy", "ne"),
        clockwise=angles == "left-handed",
        sigma0=number(given.get("sigma-apr", 10), "sigma-apr"),
        rescale=actual == "aposteriori",
        confidence=number(given.get("conf-pr", 0.95), "conf-pr"),
        description="\n".join(c.text.strip() for c in body.children if c.tag == "description"),
        **settings,
    )
    network._skips_undeclared = True
    if given.keys() & {"latitude", "ellipsoid"} and not network.curvature:
        network._notes.append(
            "The file asks for a reduction to the ellipsoid, which is not made: "
            "the observations are adjusted in a Cartesian frame. --curvature or --crs models it."
        )
    if strange := given.keys() - _PARAMETERS:
        network._notes.append(f"Unknown parameters are ignored: {listing(sorted(strange))}.")
    return network


def _merge_point(network: Network, attributes: dict[str, str]) -> None:
    name = point_id(attributes.get("id"))
    mark = network._marks.setdefault(name, Mark(roles=dict.fromkeys(AXES, "unused")))
    if bool(attributes.get("x")) != bool(attributes.get("y")):
        raise InputError(f"point {name} needs both x and y, or neither")
    for column, axis in enumerate(AXES):
        if attributes.get(axis):
            mark.position[column] = number(attributes[axis], f"{axis} of point {name}")
    for option in ("adj", "fix"):
        letters = attributes.get(option, "")
        if letters not in ("", "xy", "z", "xyz", "XY", "Z", "XYZ", "XYz", "xyZ"):
            raise InputError(f"{option} of point {name} must be xy, z or xyz, not {letters!r}")
        for letter in letters:
            free = "datum" if letter.isupper() else "adjusted"
            mark.roles[letter.lower()] = "fixed" if option == "fix" else free


def _read_group(network: Network, group: Element, defaults: dict[str, str]) -> None:
    members = list(group.children)
    cov = members.pop() if members and members[-1].tag == "cov-mat" else None
    if cov is None and members and group.tag in ("vectors", "coordinates"):
        raise InputError(f"<{group.tag}> must end with a <cov-mat>")
    first = len(network._observations)
    for member in members:
        start = len(network._observations)
        with _reading(member, sorted(_GROUPS[group.tag])) as own:
            if member.tag == "point":
                _merge_point(network, own)
                for axis in filter(own.get, AXES):
                    network.add(axis, own["id"], None, own[axis], stdev=1)
            elif member.tag == "vec":
                heights = [number(own.get(name) or 0, name) for name in ("from_dh", "to_dh")]
                if any(heights) and _ANTENNAS not in network._notes:
                    network._notes.append(_ANTENNAS)
                for kind in ("dx", "dy", "dz"):
                    value = number(own.get(kind), kind)
                    network.add(kind, own.get("from"), own.get("to"), value, stdev=1)
            else:
                stdev = 1.0 if cov else _stdev(member, defaults, network)
                _add_sight(network, member.tag, group.attributes | own, stdev, setup=first)
        for observation in network._observations[start:]:
            observation.line = member.line
    if cov:
        with _reading(cov, ("cov-mat",)):
            rows = range(first, len(network._observations))
            network.correlate(rows, _banded(cov, len(rows)))


def _add_sight(
    network: Network, kind: str, given: dict[str, str], stdev: float | None, setup: int
) -> None:
    target, backsight = given.get("to"), None
    if kind == "angle":
        target, backsight = given.get("fs", given.get("rs")), given.get("bs", target)
    if "val" not in given:
        raise InputError(f"<{kind}> has no val")
    network.add(
        kind,
        given.get("from"),
        target,
        given["val"],
        stdev=stdev,
        backsight=backsight,
        setup=setup,
        instrument_height=number(given.get("from_dh") or 0, "from_dh"),
        target_height=number(given.get("to_dh") or 0, "to_dh"),
    )


def _stdev(element: Element, defaults: dict[str, str], network: Network) -> float | None:
    """The element's own, else the file's default, else None for that of the instrument."""
    own = element.attributes
    if own.get("stdev"):
        return number(own["stdev"], "stdev")
    if element.tag == "dh":
        if not own.get("dist"):
            raise InputError("<dh> needs a stdev, a dist or a <cov-mat>")
        return network.sigma0 * math.sqrt(max(number(own["dist"], "dist"), 0))
    option = _DEFAULT_STDEV[element.tag]
    terms = [number(word, option) for word in defaults.get(option, "").split()]
    if not terms:
        if network.instrument != Network.instrument:
            return None
        raise InputError(f"<{element.tag}> has no stdev, and <points-observations> no {option}")
    if len(terms) > (3 if option == "distance-stdev" else 1):
        raise InputError(f"{option} has too many numbers: {defaults[option]!r}")
    if len(terms) == 1:
        return terms[0]
    constant, per_km, exponent = (*terms, 1.0)[:3]
    try:
        return constant + per_km * (abs(number(own.get("val"), "val")) / 1000) ** exponent
    except ArithmeticError:
        raise InputError(f"{option} gives no finite value: {defaults[option]!r}") from None


def _banded(element: Element, size: int) -> Matrix:
    dim, band = (number(element.attributes.get(name), name) for name in ("dim", "band"))
    if dim != size:
        raise InputError(f"<cov-mat> has dim {dim:g}, but its group has {size} observations")
    if not 0 <= band < size or band % 1:
        raise InputError(f"band must be a whole number from 0 to {size - 1}, not {band:g}")
    entries = [number(word, "an entry of <cov-mat>") for word in element.text.split()]
    widths = np.minimum(int(band) + 1, size - np.arange(size))
    if len(entries) != widths.sum():
        raise InputError(f"<cov-mat> needs {widths.sum()} numbers, but has {len(entries)}")
    rows = np.repeat(np.arange(size), widths)
    columns = rows + np.arange(len(rows)) - np.repeat(np.cumsum(widths) - widths, widths)
    upper = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
    return upper + sparse.triu(upper, 1).T
