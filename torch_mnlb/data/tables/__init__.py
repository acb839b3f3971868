"""From bytes to a clean table, and back."""

from torch_mnlb.data.tables.grouping import Groups, first_rows
from torch_mnlb.data.tables.reading import Source, read_table
from torch_mnlb.data.tables.table import Codes, Flags, Table, Vector

__all__ = ["Codes", "Flags", "Groups", "Source", "Table", "Vector", "first_rows", "read_table"]
