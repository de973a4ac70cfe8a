"""The one reader: from files, folders and DataFrames to grids of named cells."""

import bz2
import contextlib
import gzip
import hashlib
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pyarrow.compute as pc

from fl_opzo.data import limits
from fl_opzo.data.read import labelled, workbooks
from fl_opzo.data.read.delimited import read_delimited
from fl_opzo.data.read.frames import PARQUET_MAGIC, read_frame, read_json, read_parquet
from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.read.structure import Header, tidy_columns, tidy_rows
from fl_opzo.data.spelling import clean, count
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.problem.names import in_order

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | Path | pd.DataFrame"

_JSON = re.compile(r'[\s\ufeff]*((//|```).*\s*)?(\[\s*)?\{\s*"[^"\n]*"\s*:')
_MARKUP = re.compile(r"[\s\ufeff]*<(\?xml|!doctype|html|table)", re.IGNORECASE)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_START = 4096  # bytes that show a file's format
_MOST_EXAMINED = 2**26  # bytes that show its encoding
_ENCODINGS = (
    *("ascii", "utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "gb18030", "cp950"),
)
# Up to this confidence chardet had too few words to go by: it takes a µg among numbers for Thai, and Größe for Chinese.
_MERE_CHANCE = 0.04
_LATIN, _LEAST_DOUBT = ("cp1252", "cp1250", "cp1254", "cp1257"), 0.01
_FORMATS = "Save it as CSV, Excel, Parquet or JSON Lines."


def list_sources(given: Sequence[Source]) -> tuple[list[Source], list[str]]:
    """Every file and DataFrame once, and the names of what was passed over in folders."""
    if not len(given):
        raise InputError("No data was given. Name a file or a folder.")
    unique: dict[object, Source] = {}
    skipped: list[str] = []
    for index, source in enumerate(given):
        if isinstance(source, str | os.PathLike):
            files, others = find_files(Path(source))
            unique.update((file.absolute().parent.resolve() / file.name, file) for file in files)
            skipped += others
        elif hasattr(source, "iloc") and hasattr(source, "columns"):
            unique[index] = source
        else:
            raise InputError(f"Data must be a path or a pandas DataFrame, not a {type(source).__name__}.")
    return list(unique.values()), in_order(set(skipped))


def read_grids(inputs: Sequence[Source], request: ReadRequest) -> Iterator[CellGrid]:
    for index in range(len(inputs)):
        yield from grids_of(inputs, index, request)


def grids_of(inputs: Sequence[Source], index: int, request: ReadRequest) -> list[CellGrid]:
    """One source's grid, or one for each of its sheets."""
    source = inputs[index]
    if isinstance(source, str | Path):
        with readable(Path(source)):
            grids = _read_file(Path(source), request)
    else:
        grids = [read_frame("DataFrame" if len(inputs) == 1 else f"DataFrame{index + 1}", source)]
    for grid in grids:
        tidy_columns(grid)
        if not len(grid.rows):
            raise InputError(f"{grid.file} has no rows of data. Export it again, or leave it out.")
        _check_cells(grid)
    return grids


def _read_file(path: Path, request: ReadRequest) -> list[CellGrid]:
    file = name_of(path)
    packing = packing_of(path)
    lines = count_unpacked_lines(path) if packing else 0
    with unpacked(path) as stream:
        tables = _read_typed(file, stream, request) or [_read_text(path, stream.read(_START), request, lines)]
    fingerprint = fingerprint_of(path)
    for grid, header in tables:
        if header is not None:
            tidy_rows(grid, header, request)
            _settle_short_rows(grid, request)
        if packing:
            grid.format += f" in {packing}"
        grid.fingerprint = fingerprint + grid.client
    return [grid for grid, _ in tables]


def _read_typed(file: str, stream: IO[bytes], request: ReadRequest) -> Sequence[tuple[CellGrid, Header | None]] | None:
    """The formats that their first bytes name. None for text."""
    start = stream.read(_START)
    stream.seek(0)
    if start.startswith(workbooks.MAGIC):
        return workbooks.read_workbook(file, stream, request)
    if start.startswith(PARQUET_MAGIC):
        return [(read_parquet(file, stream), None)]
    return [(labelled.read_labelled(file, stream, request), None)] if labelled.MAGIC.match(start) else None


def _read_text(path: Path, start: bytes, request: ReadRequest, lines: int) -> tuple[CellGrid, Header | None]:
    file = name_of(path)
    given = request.given("encoding", file)
    encoding = given or _guess_encoding(path, strictly=request.edition > 3)
    opening = start.decode(encoding, errors="ignore")
    if len(_CONTROL.findall(opening)) > 2 or opening.count("\0") > len(opening) / 2 or start.startswith(b"%PDF"):
        raise InputError(f"{file} is not a table in a format that can be read. {_FORMATS}")
    if _MARKUP.match(opening):
        raise InputError(f"{file} holds HTML or XML, not a table that can be read. {_FORMATS}")
    try:
        with unpacked(path) as stream, io.TextIOWrapper(stream, encoding) as text:
            is_json = _JSON.match(opening)
            grid, header = (read_json(file, text), None) if is_json else read_delimited(file, text, request, lines)
    except UnicodeError as error:
        raise InputError(f"{file} is not valid {encoding} text. Name its encoding with --encoding.") from error
    grid.form["encoding"] = encoding
    if not given and not encoding.startswith("utf"):
        _refuse_garbled(grid)
    if not given and not encoding.startswith(("utf", "cp1252")):
        grid.warnings.append(f"{file} is not UTF-8, and was read as {encoding}. If labels look wrong, give --encoding.")
    return grid, header


def _guess_encoding(path: Path, *, strictly: bool) -> str:
    import chardet

    with unpacked(path) as stream:
        content = stream.read(_MOST_EXAMINED + 1)  # one byte more tells chardet that the last character may be cut
    guess = chardet.detect(content, max_bytes=_MOST_EXAMINED, include_encodings=_ENCODINGS, compat_names=False)
    if guess["encoding"] is None or guess["encoding"] == "ascii":
        return "utf-8"
    encoding = guess["encoding"] if guess["confidence"] > _MERE_CHANCE else "cp1252"
    if encoding == "cp1252" and strictly:
        _require_western(name_of(path), content)
    return encoding


def _require_western(file: str, content: bytes) -> None:
    """The Latin code pages share most letters, so a table's few words can only cast doubt on the usual one."""
    import chardet

    guesses = chardet.detect_all(content, ignore_threshold=True, include_encodings=_LATIN, compat_names=False)
    chances = {str(guess["encoding"]): guess["confidence"] for guess in reversed(guesses)}
    other = max(chances, key=chances.__getitem__)
    if chances[other] < max(_LEAST_DOUBT, 1.5 * chances.get("cp1252", 0)):
        return
    for word in re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}", content):
        if (western := word[0].decode("cp1252", "replace")) != (theirs := word[0].decode(other, "replace")):
            raise InputError(
                f"{file} is not UTF-8, and its text can be read in two ways. Give --encoding {other} for {theirs!r}, "
                f"or --encoding cp1252 for {western!r}."
            )


def _settle_short_rows(grid: CellGrid, request: ReadRequest) -> None:
    """A cell that is lost moves the later ones into other columns. Rows that are all short lack the last."""
    short = np.isin(grid.rows, grid.short)
    if not short.any() or request.edition < 4:
        return
    found = f"{grid.where(int(short.argmax()))}: it has fewer cells than the header ({count(int(short.sum()), 'row')})"
    if short.all():
        grid.warnings.append(f"{found}. The last columns count as missing.")
    elif request.options.missing == "drop" and not request.verbatim:
        grid.count_dropped(int(short.sum()), "with too few cells")
        grid.keep(~short)
    else:
        remedy = "" if request.verbatim else ", or give --missing drop to leave such rows out"
        raise InputError(f"{found}, so it isn't known which is lost. Add a separator for each empty cell{remedy}.")


def _refuse_garbled(grid: CellGrid) -> None:
    """A file that was joined from two encodings would make two clients of Süd and SÃ¼d."""
    for text in (cells.text for cells in grid.columns if cells.text is not None):
        if (position := pc.index(pc.match_substring_regex(text, "[ÂÃ][\xa0-\xbf]"), True).as_py()) >= 0:
            raise InputError(
                f"{grid.where(position)}: this text is UTF-8, although other rows are not. "
                "Save the whole file in one encoding, or name it with --encoding."
            )


def _check_cells(grid: CellGrid) -> None:
    if max(map(len, grid.names), default=0) > limits.CELL_LENGTH:
        raise limits.long_cell(grid.file, int(grid.rows[0]) - 1)
    for cells in grid.columns:
        if cells.text is not None and cells.text.nbytes > limits.CELL_LENGTH:
            position = pc.index(pc.greater(pc.utf8_length(cells.text), limits.CELL_LENGTH), True).as_py()
            if position >= 0:
                raise limits.long_cell(grid.file, int(grid.rows[position]))


# Which files are meant, and their bytes

PACKED = re.compile(r"\.(gz|bz2|xz|zip)$", re.IGNORECASE)
_TABLE = re.compile(
    r"(?!(readme|licen[cs]e)(\.|$))([^.]*|.*\.(csv|tsv|tab|psv|txt|dat|data|xls[xmb]?|ods|dta|z?sav|parquet|pq|jsonl?|ndjson))",
    re.IGNORECASE,
)
_HIDDEN = re.compile(r"[.]|~\$|__MACOSX|.*~$|(thumbs\.db|desktop\.ini|icon\r|_SUCCESS)$", re.IGNORECASE)
_OPENERS: dict[str | None, Any] = {None: open, "gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def name_of(path: Path) -> str:
    """A file's name as text that can be stored, whatever bytes it has on disk."""
    return path.name.encode(errors="surrogateescape").decode(errors="replace")


def client_of(name: str) -> str:
    """The client that a file stands for: north.csv and north.csv.gz are both north."""
    return clean(Path(PACKED.sub("", name) or name).stem)


def find_files(path: Path) -> tuple[list[Path], list[str]]:
    """The file itself, or a folder's tables and the names of what else is in it."""
    try:
        path = path.expanduser()
        if path.is_file():
            return [path], []
        if not path.exists():
            beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = suggestion(path.name, beside)
            raise InputError(f"{path} does not exist. {hint if hint.startswith('Did') else 'Check the path.'}")
        if not path.is_dir():
            raise InputError(f"{path} is neither a file nor a folder. Save the data to a file first.")
        entries = {name_of(entry): entry for entry in path.iterdir() if not _HIDDEN.match(entry.name)}
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} can't be read: {getattr(error, 'strerror', error)}.") from error
    tables = {name for name in entries if _TABLE.fullmatch(PACKED.sub("", name)) and not entries[name].is_dir()}
    others = in_order(entries.keys() - tables)
    if not tables:
        only = f", only {listing(others)}" if others else ""
        raise InputError(f"The folder {path} holds no tables{only}. Name the files to read.")
    return [entries[name] for name in in_order(tables)], others


def fingerprint_of(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def by_name(fingerprints: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Fingerprints by file name. Files that share a name share an entry."""
    shared: dict[str, list[str]] = {}
    for name, digest in sorted(set(fingerprints)):
        shared.setdefault(name, []).append(digest)
    return {name: "+".join(digests) for name, digests in shared.items()}


@contextlib.contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn a failure to read or unpack into a message."""
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"{name_of(path)} can't be read: {cause}. Check the file, or copy it again.") from error


def packing_of(path: Path) -> str | None:
    """How a file is compressed, by its first bytes. A workbook is a zip archive too, but is read as it is."""
    with path.open("rb") as stream:
        start = stream.read(10)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return None if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()) else "zip"
    magic = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ"}
    return next((name for name, pattern in magic.items() if re.match(pattern, start)), None)


def unpacked(path: Path) -> IO[bytes]:
    """The file's content as a stream, which the caller closes."""
    kind = packing_of(path)
    if kind != "zip":
        return cast(IO[bytes], _OPENERS[kind](path, "rb"))
    with zipfile.ZipFile(path) as archive:  # an open member outlives its archive
        members = [member for member in archive.infolist() if not (member.is_dir() or _HIDDEN.match(member.filename))]
        if len(members) != 1 or members[0].flag_bits & 1:
            raise InputError(
                f"{name_of(path)} is an archive with several files or a password. Unpack it, and name the folder."
            )
        return archive.open(members[0])


def count_unpacked_lines(path: Path) -> int:
    """Unpack a compressed file without keeping it, so that one past the limits is refused before it fills memory."""
    size = lines = 0
    with unpacked(path) as stream:
        while chunk := stream.read(2**23):
            size += len(chunk)
            lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            limits.check_unpacked(name_of(path), size, limits.UNPACKED_BYTES)
            limits.check_shape(name_of(path), lines - 1, 1)
            if len(chunk) > limits.LINE_LENGTH and not any(end in chunk for end in (b"\n", b"\r", b"}")):
                raise limits.long_line(name_of(path))
    return lines
