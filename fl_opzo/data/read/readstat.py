"""A script that reads a Stata or SPSS file from its input, and pickles what it found to its output.

It has a process of its own, since a damaged file can crash ReadStat. Arguments: the program, the most cells, and
then flags. `raw` leaves dates as numbers and tells their formats; otherwise pyreadstat converts the few formats that it
knows. `lenient` takes text that isn't in the file's encoding as missing.
"""

import io
import pickle
import sys
from collections.abc import Callable
from typing import Any

import pyreadstat


def _leniently(read: Callable[..., Any], names: list[str], start: int, rows: int) -> dict[str, list[object]]:
    """ReadStat stops at text that it can't decode. So such columns, and then rows, are halved down to the cell."""
    try:
        return dict(read(usecols=names, row_offset=start, row_limit=rows)[0])
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, pyreadstat.ReadstatError) and "convert string" not in str(error):
            raise
    if half := len(names) // 2:
        return _leniently(read, names[:half], start, rows) | _leniently(read, names[half:], start, rows)
    [name], half = names, rows // 2
    if not half:
        return {name: [None]}
    upper, lower = _leniently(read, names, start, half), _leniently(read, names, start + half, rows - half)
    return {name: upper[name] + lower[name]}


if __name__ == "__main__":
    reader = pyreadstat.read_sav if sys.argv[1] == "SPSS" else pyreadstat.read_dta
    data, most, raw = sys.stdin.buffer.read(), int(sys.argv[2]), "raw" in sys.argv[3:]

    def read(**options: Any) -> Any:
        return reader(io.BytesIO(data), output_format="dict", disable_datetime_conversion=raw, **options)

    about = read(metadataonly=True)[1]
    rows, width = about.number_rows or 0, about.number_columns or 1
    columns: dict[str, list[object]] = {}
    if rows * width <= most and "lenient" in sys.argv[3:]:
        columns = _leniently(read, about.column_names, 0, rows or most // width + 1)
        about.number_rows = rows or max(map(len, columns.values()), default=0)  # SPSS files may leave it open
    elif rows * width <= most:
        columns, about = read(row_limit=most // width + 1)
    styles = about.original_variable_types if raw else {}
    pickle.dump((about.number_rows or 0, width, columns, about.variable_value_labels, styles), sys.stdout.buffer)
