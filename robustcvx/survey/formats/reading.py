"""Opening a network file, whatever its format."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from robustcvx.errors import InputError
from robustcvx.survey.formats import dynaml, fieldbook, tabular
from robustcvx.survey.formats.gkf import read_gkf
from robustcvx.survey.formats.gsi import looks_like_gsi, read_gsi
from robustcvx.survey.formats.markup import Element, looks_like_xml, parse
from robustcvx.survey.formats.points import PointsTable
from robustcvx.survey.model.instrument import Instrument
from robustcvx.survey.network import Network
from robustcvx.tables import ReadOptions
from robustcvx.tables.decoding import decode
from robustcvx.tables.options import tell
from robustcvx.tables.reader import read_bytes

File: TypeAlias = str | os.PathLike[str]


def read_network(
    path: File,
    points: File | None = None,
    *,
    axes: str | None = None,
    angle_unit: str | None = None,
    options: ReadOptions | None = None,
    instrument: Instrument | None = None,
    crs: Any = None,
    curvature: bool | None = None,
    refraction: float | None = None,
    geoid: File | None = None,
) -> Network:
    """Read a network from GNU Gama's `.gkf`, Leica GSI, DynaML or a table.

    Parameters
    ----------
    path : str or path
        The observations. The content decides the format. A table has the columns kind, from, to,
        value and stdev; or station, target, direction, zenith angle and slope distance.
    points : str or path, optional
        A table with the columns id, x, y, z, fix and datum; or DynaML's file of stations.
    axes, angle_unit : str, optional
        As for `Network`. Tables with angles need them, unless their columns say the same.
    options : ReadOptions, optional
        Settles what a table leaves in doubt, such as its decimal mark.
    instrument, crs, curvature, refraction : optional
        As for `Network`.
    geoid : str or path, optional
        DynAdjust's `.geo` file. By default it is the one beside the stations, of the same name.

    Examples
    --------
    >>> folder = getfixture("tmp_path")
    >>> _ = (folder / "points.csv").write_text("id,z,fix\\nA,100.0,z\\nB,,\\n")
    >>> _ = (folder / "levels.csv").write_text("kind,from,to,value,stdev\\ndh,A,B,1.25,2\\n")
    >>> read_network(folder / "levels.csv", folder / "points.csv")
    <Network of 2 points and 1 observations>
    """
    given: dict[str, Any] = {"axes": axes, "angle_unit": angle_unit, "instrument": instrument}
    given |= {"crs": crs, "curvature": curvature, "refraction": refraction}
    settings: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    source, options = _name(path), options or ReadOptions()
    # A pipe can be read only once, so there `points` alone tells the format.
    is_piped = not os.path.isfile(path)
    content = b"" if is_piped and points is not None else read_bytes(path, source)
    root = None
    if looks_like_xml(content) or source.lower().endswith((".gkf", ".xml")):
        root = _document(content, source)
        if root.tag == dynaml.ROOT:
            return _from_dynaml(root, path, points, geoid, settings)
    if geoid is not None:
        raise InputError("a geoid file goes with DynaML; a table of points has a column geoid")
    if root is not None:
        if points is not None or axes or angle_unit:
            raise InputError(
                f"{source} states its own points, axes and angle units; those are for tables"
            )
        with _located(source):
            return read_gkf(root, settings)
    if looks_like_gsi(content) or source.lower().endswith(".gsi"):
        if angle_unit:
            raise InputError(f"{source} states its own angle units; that option is for tables")
        text = decode(content, source, options.encoding)
        network = _with_points(points, options, settings, is_field_file=True)
        with _located(source):
            read_gsi(text, network)
        return _checked(network, settings, points, source, is_field_file=True)
    if points is None and is_piped:
        raise InputError(f"{source} is not XML or GSI; a table of observations needs --points")
    # --columns names those of one table: the one that it describes.
    unnamed = replace(options, columns=None)
    for_points = points is not None and not tabular.names_observations(options.names or ())
    sheet = tabular.read_sheet(path, unnamed if for_points else options)
    is_wide = "kind" not in sheet.columns
    network = _with_points(points, options if for_points else unnamed, settings, is_wide)
    (tabular.add_sights if is_wide else tabular.add_observations)(network, sheet, angle_unit)
    return _checked(network, settings, points, source, is_wide)


def _name(path: File) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def _located(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{source}{joint}{error}") from None


def _document(content: bytes, source: str) -> Element:
    with _located(source):
        return parse(content)


def _with_points(
    points: File | None, options: ReadOptions, settings: dict[str, Any], is_field_file: bool
) -> Network:
    """A network of the table's points. The axes that the table states go into `settings`."""
    if points is None:
        # Leica's coordinates are east and north, and a local frame follows suit.
        is_east_first = is_field_file and "crs" not in settings
        return Network(**{"axes": "en" if is_east_first else None, **settings})
    table = PointsTable(points, options)
    if axes := table.axes(settings.get("axes")):
        settings["axes"] = axes
    network = Network(**settings)
    if fix_all := is_field_file and not table.states_datum:
        tell(f"{_name(points)} has no column fix or datum, so all its points are held fixed")
    table.add_to(network, fix_all=fix_all)
    return network


def _checked(
    network: Network,
    settings: dict[str, Any],
    points: File | None,
    source: str,
    is_field_file: bool,
) -> Network:
    is_oriented = points is None or settings.keys() & {"axes", "crs"}
    if not is_oriented and network.rows("direction", "angle", "azimuth"):
        raise InputError(
            f"{points} does not say where x and y point, which decides what the angles "
            "mean. Give --axes ne (x north, y east) or --axes en, or name the columns east, north"
        )
    if is_field_file:
        fieldbook.complete(network, source)
    return network


def _from_dynaml(
    root: Element, path: File, stations: File | None, geoid: File | None, settings: dict[str, Any]
) -> Network:
    documents = {_name(path): root}
    if stations is not None:
        source = _name(stations)
        documents[source] = _document(read_bytes(stations, source), source)
        if documents[source].tag != dynaml.ROOT:
            raise InputError(f"{source} is not a DynaML file of stations")
    if geoid is None:
        # DynAdjust names its files jobstn.xml, jobmsr.xml and job.geo.
        own = Path(stations or path)
        beside = own.with_name(re.sub(r"(?i)([._-]?(stn|msr))?\.xml$", "", own.name) + ".geo")
        geoid = beside if beside.is_file() else None
        if geoid:
            tell(f"took the geoid from {geoid}")
    heights = {}
    if geoid is not None:
        source = _name(geoid)
        heights = dynaml.read_geoid(decode(read_bytes(geoid, source), source, None), source)
    network = dynaml.read_dynaml(documents, heights, settings)
    if not heights:
        network._notes.append(
            "There is no geoid file (--geoid), so the geoid is taken to be the ellipsoid."
        )
    return network
