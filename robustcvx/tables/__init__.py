"""Tables and formulas: files in, problems out."""

from robustcvx.tables.options import ReadOptions, TableWarning
from robustcvx.tables.reader import read_table
from robustcvx.tables.table import Table

__all__ = ["ReadOptions", "Table", "TableWarning", "read_table"]
