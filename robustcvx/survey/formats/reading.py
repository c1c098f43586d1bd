"""Opening a network file, whatever its format."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from robustcvx.errors import InputError
from robustcvx.survey.formats.gkf import parse_gkf
from robustcvx.survey.formats.markup import looks_like_xml
from robustcvx.survey.formats.tabular import read_tables
from robustcvx.survey.network import Network
from robustcvx.tables.reader import read_bytes

if TYPE_CHECKING:
    from robustcvx.tables import ReadOptions


def read_network(
    path: str | os.PathLike[str],
    points: str | os.PathLike[str] | None = None,
    *,
    axes: str | None = None,
    angle_unit: str | None = None,
    options: ReadOptions | None = None,
) -> Network:
    """Read a GNU Gama `.gkf` file, or a table of observations and a table of `points`.

    Parameters
    ----------
    path : str or path
        The content decides the format. A table has the columns kind, from, to, value and stdev.
    points : str or path, optional
        A table with the columns id, x, y, z, fix and datum.
    axes, angle_unit : str, optional
        As for `Network`. Tables with angles need them, unless their columns say the same.
    options : ReadOptions, optional
        Settles what a table leaves in doubt, such as its decimal mark.

    Examples
    --------
    >>> folder = getfixture("tmp_path")
    >>> _ = (folder / "points.csv").write_text("id,z,fix\\nA,100.0,z\\nB,,\\n")
    >>> _ = (folder / "levels.csv").write_text("kind,from,to,value,stdev\\ndh,A,B,1.25,2\\n")
    >>> read_network(folder / "levels.csv", folder / "points.csv")
    <Network of 2 points and 1 observations>
    """
    source = "standard input" if str(path) == "-" else str(path)
    # A pipe can be read only once, so there `points` alone tells the format.
    piped_table = points is not None and not os.path.isfile(path)
    content = b"" if piped_table else read_bytes(path, source)
    if not (looks_like_xml(content) or source.lower().endswith((".gkf", ".xml"))):
        if points is None and not os.path.isfile(path):
            raise InputError(f"{source} is not XML; a table of observations needs --points")
        return read_tables(path, points, axes, angle_unit, options)
    if points is not None or axes or angle_unit:
        raise InputError(
            f"{source} states its own points, axes and angle units; those options are for tables"
        )
    try:
        return parse_gkf(content)
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{source}{joint}{error}") from None
