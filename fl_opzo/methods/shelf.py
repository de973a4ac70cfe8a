"""A file of equally long vectors, so that models which aren't in use take no memory."""

import os
import tempfile
import weakref
import zlib
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.errors import InputError, RunError

_GROWTH, _LEAST_GROWTH = 1.25, 16  # of the file, between two searches for slots that are free again


class Owner(Protocol):
    @property
    def slots(self) -> Ints:
        """Those that it refers to. Negative ones are none."""


class Shelf:
    """A slot is written again only once no living owner refers to it. So whoever keeps an owner keeps its vectors."""

    def __init__(self, path: Path | None = None) -> None:
        """Without a path the file is a temporary one. Either is made when it is first needed."""
        self._path = path
        self.owners: weakref.WeakSet[Owner] = weakref.WeakSet()
        self._free: list[int] = []

    def put(self, vectors: Floats) -> tuple[Ints, Ints]:
        """Their slots and their checksums. An owner must have taken these before the next call."""
        if len(self._free) < len(vectors):
            self._find_free(len(vectors))
        slots = [self._free.pop() for _ in vectors]
        try:
            for slot, vector in zip(slots, vectors, strict=True):
                view, place = vector.data.cast("B"), slot * vector.nbytes
                while written := os.pwrite(self._file, view, place):
                    view, place = view[written:], place + written
        except OSError as error:
            raise RunError(f"{self._name} can't be written: {error.strerror}.") from None
        return np.array(slots, np.int64), np.array([zlib.crc32(vector.data) for vector in vectors], np.int64)

    def get(self, slot: int, checksum: int, like: Floats) -> Floats:
        content = os.pread(self._file, like.nbytes, slot * like.nbytes)
        if len(content) != like.nbytes or zlib.crc32(content) != checksum:
            raise InputError(f"{self._name} is missing or damaged. Restore it, or start the run again with --force.")
        return np.frombuffer(content, like.dtype)

    def sync(self) -> None:
        if "_file" in vars(self):
            os.fsync(self._file)

    def _find_free(self, wanted: int) -> None:
        used = np.unique(
            np.concatenate([np.zeros(0, np.int64), *(owner.slots[owner.slots >= 0] for owner in self.owners)])
        )
        size = int(_GROWTH * len(used)) + max(wanted, _LEAST_GROWTH)
        self._free = np.setdiff1d(np.arange(size), used)[::-1].tolist()

    @property
    def _name(self) -> str:
        return str(self._path or f"The file of the clients' models in {tempfile.gettempdir()}")

    @cached_property
    def _file(self) -> int:
        if self._path is None:
            descriptor, name = tempfile.mkstemp()
            Path(name).unlink()
        else:
            writable = os.access(self._path if self._path.exists() else self._path.parent, os.W_OK)
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY, 0o666)
        weakref.finalize(self, os.close, descriptor)
        return descriptor
