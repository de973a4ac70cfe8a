"""Files → a table at each site; the sites' descriptions → one schema; schema and table → arrays."""

from fl_opzo.data.description import Description, describe
from fl_opzo.data.design import Design, encode
from fl_opzo.data.merging import merge
from fl_opzo.data.rows import Rows, read_rows
from fl_opzo.data.schema import Schema
from fl_opzo.data.table import Table, read_table
from fl_opzo.data.writing import write_csv

__all__ = [
    "Description",
    "Design",
    "Rows",
    "Schema",
    "Table",
    "describe",
    "encode",
    "merge",
    "read_rows",
    "read_table",
    "write_csv",
]
