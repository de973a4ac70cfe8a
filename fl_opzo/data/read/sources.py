"""Which files are meant, and their bytes."""

import bz2
import contextlib
import gzip
import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from fl_opzo.data import limits
from fl_opzo.data.spelling.words import clean
from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.problem.names import in_order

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


def fingerprint(path: Path) -> str:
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


def packing(path: Path) -> str | None:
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
    kind = packing(path)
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
