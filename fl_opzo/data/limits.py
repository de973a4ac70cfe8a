"""The most that is read. Past a limit comes a refusal, before memory runs out."""

from typing import IO, AnyStr

from fl_opzo.errors import InputError

COLUMNS = 20_000
ROWS = 50_000_000
CELLS = 500_000_000  # in one file, and in one site's encoded rows: 4 GB as numbers
CELL_LENGTH = 1_000_000
LINE_LENGTH = 8_000_000
UNPACKED_BYTES = 2 * 2**30
# Workbooks and JSON are held as Python objects while they are read, which takes several times the room.
OBJECT_CELLS = 50_000_000
OBJECT_BYTES = 2**30
LEVELS = 1_000
FEATURES = 20_000


def check_shape(file: str, rows: int, columns: int, cells: int | None = None) -> None:
    cells = cells or CELLS
    if columns > COLUMNS:
        raise InputError(f"{file} has {columns:,} columns, and the limit is {COLUMNS:,}. Save only those you need.")
    if rows > ROWS or rows * columns > cells:
        size = f"{rows:,} rows of {columns:,} columns" if columns > 1 else f"{rows:,} rows"
        raise InputError(
            f"{file} has at least {size}, and the limit is "
            f"{ROWS:,} rows and {cells:,} cells. Save only the rows and columns that you need."
        )


def check_unpacked(file: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{file} holds more than the limit of {most / 2**30:g} GiB once unpacked. Save it as plain CSV files."
        )


def read_whole(file: str, stream: IO[AnyStr]) -> AnyStr:
    """For the formats that can't be read a block at a time."""
    content = stream.read(OBJECT_BYTES + 1)
    check_unpacked(file, len(content), OBJECT_BYTES)
    return content


def long_cell(file: str, row: int) -> InputError:
    return InputError(
        f"{file}, row {row}: a cell is longer than the limit of {CELL_LENGTH:,} characters. "
        "Shorten it, or close the quote that it opens."
    )


def long_line(file: str) -> InputError:
    return InputError(
        f"{file} has a line longer than the limit of {LINE_LENGTH:,} characters. Save it with one row on each line."
    )
