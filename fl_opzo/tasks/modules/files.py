"""Models as safetensors files, and their paths in a run folder."""

import re
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError
from fl_opzo.tasks.modules.records import ModuleSetup
from fl_opzo.tasks.verdict import ALONE, SHARED

MEAN, _SUFFIX = "mean", ".safetensors"
_CAPITAL = re.compile("%..|[A-Z]")
_CHECKSUM = "crc32"  # in a file's metadata
_FOLDERS = {"": "models", ALONE: ALONE}


@dataclass(frozen=True)
class TensorFile:
    setup: ModuleSetup
    model: Callable[[], Floats]  # it may lie on disk until then

    def tensors(self) -> Arrays:
        return self.setup.tensors(self.model())

    def content(self) -> bytes:
        """A compiled module's tensors are there under both names, so the file also loads into the plain module."""
        from safetensors.numpy import save

        tensors = self.tensors()
        tensors = {plain(name): tensor for name, tensor in tensors.items()} | tensors
        return save(tensors, {_CHECKSUM: _checksum(tensors)})


def plain(name: str) -> str:
    return name.replace("_orig_mod.", "")


def names_for(clients: Sequence[str]) -> list[str]:
    """Of their files. Where a file system would ignore case, capitals are escaped too."""
    names = [quote(client, safe=" ", errors="surrogatepass") for client in clients]
    alike = Counter(name.lower() for name in names)
    return [(_CAPITAL.sub(_escaped, name) if alike[name.lower()] > 1 else name) + _SUFFIX for name in names]


def _escaped(match: re.Match[str]) -> str:
    return match[0] if len(match[0]) > 1 else f"%{ord(match[0]):X}"


def client_of(file: str) -> str:
    return unquote(file.removesuffix(_SUFFIX), errors="surrogatepass")


def paths(names: Sequence[str], baseline: str = "") -> list[str]:
    """Of the clients' files with these names, in the result or in one of its baselines."""
    return [path_of(SHARED) if baseline == SHARED else f"{_FOLDERS[baseline]}/{name}" for name in names]


def path_of_mean(baseline: str = "") -> str:
    """The model of all who never took part."""
    return path_of(f"{ALONE}-{MEAN}" if baseline == ALONE else baseline or MEAN)


def path_of(model: str) -> str:
    """Of the mean, or the shared model."""
    return model + _SUFFIX


def read(file: Path, *, checked: bool) -> Arrays:
    """A `checked` file was written with a checksum."""
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(file, "np") as opened:
            tensors, metadata = {name: opened.get_tensor(name) for name in list(opened.keys())}, opened.metadata() or {}
        if checked and metadata.get(_CHECKSUM) != _checksum(tensors):
            raise SafetensorError("it isn't as the run wrote it")
    except (OSError, SafetensorError) as error:
        raise InputError(
            f"{file} is missing or damaged: {error}. Restore it, or train again with force=True."
        ) from None
    return tensors


def _checksum(tensors: Arrays) -> str:
    total = 0
    for name in sorted(tensors):
        total = zlib.crc32(tensors[name].tobytes(), zlib.crc32(name.encode(), total))
    return f"{total:08x}"


def state_dicts(contents: Arrays) -> dict[str, Any]:
    """By client, from their files' bytes by path."""
    from safetensors.torch import load

    return {client_of(path.rpartition("/")[2]): load(content.tobytes()) for path, content in contents.items()}
