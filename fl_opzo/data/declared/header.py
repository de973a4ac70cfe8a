"""Where the header is, and which of its columns are read. No row has a say in either."""

from collections.abc import Iterable, Sequence

from fl_opzo.data.read.grid import ReadRequest
from fl_opzo.data.spelling import clean, fold, is_value


def header_row(file: str, request: ReadRequest) -> int | None:
    """Counted from 1. It is 0 for a file without a header, and None for the first line that isn't blank."""
    if given := request.given("header-row", file):
        return int(given)
    return 0 if request.options.names else None


def may_be_a_row(file: str, cells: Iterable[str], request: ReadRequest) -> bool:
    """Whether a private run distrusts this header. A server could try out a row's cells as the names of columns."""
    return request.private and header_row(file, request) is None and any(is_value(clean(cell)) for cell in cells)


def wanted_columns(names: Sequence[str], request: ReadRequest) -> dict[int, str]:
    """The names of the columns to read, by their positions."""
    expected = set(map(fold, request.expected)) - {""}
    return {position: clean(name) for position, name in enumerate(names) if fold(name) in expected}
