"""Read a table of numbers from a file, as people save them."""

from diffgraph_fast.tables.messages import TableError
from diffgraph_fast.tables.reader import Table, read_table

__all__ = ["Table", "TableError", "read_table"]
