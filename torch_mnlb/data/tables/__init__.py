"""From bytes to a clean table, and back."""

from torch_mnlb._arrays import Array, Codes, Flags, Vector
from torch_mnlb.data.tables.grouping import Groups, first_rows
from torch_mnlb.data.tables.reading import Source, read_table
from torch_mnlb.data.tables.table import Table

__all__ = [
    "Array",
    "Codes",
    "Flags",
    "Groups",
    "Source",
    "Table",
    "Vector",
    "first_rows",
    "read_table",
]
