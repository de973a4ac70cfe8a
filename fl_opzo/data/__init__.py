"""Files → a table at each site; the sites' descriptions → one schema; schema and table → arrays."""

from fl_opzo.data.schema.description import Description, describe
from fl_opzo.data.schema.merging import merge
from fl_opzo.data.schema.rows import NewRows, read_rows
from fl_opzo.data.schema.schema import Design, Schema, encode
from fl_opzo.data.spelling import fold
from fl_opzo.data.values.table import Table, read_table
from fl_opzo.data.writing import table_suffix, write_csv, write_table

__all__ = [
    "Description",
    "Design",
    "NewRows",
    "Schema",
    "Table",
    "describe",
    "encode",
    "fold",
    "merge",
    "read_rows",
    "read_table",
    "table_suffix",
    "write_csv",
    "write_table",
]
