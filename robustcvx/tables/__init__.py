"""Tables and formulas: files in, problems out."""

from robustcvx.tables.options import ReadOptions, TableWarning
from robustcvx.tables.reader import read_table
from robustcvx.tables.table import Table
from robustcvx.tables.writers import check_outputs, write_figure, write_table, write_text

__all__ = [
    "ReadOptions",
    "Table",
    "TableWarning",
    "check_outputs",
    "read_table",
    "write_figure",
    "write_table",
    "write_text",
]
