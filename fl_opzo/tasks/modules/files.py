"""Models as safetensors files, and their paths in a run folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError
from fl_opzo.tasks.modules.records import ModuleSetup
from fl_opzo.tasks.verdict import ALONE, SHARED

MEAN, _SUFFIX = "mean", ".safetensors"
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
        return save({plain(name): tensor for name, tensor in tensors.items()} | tensors)


def plain(name: str) -> str:
    return name.replace("_orig_mod.", "")


def file_of(client: str) -> str:
    return f"{quote(client, safe=' ', errors='surrogatepass')}{_SUFFIX}"


def client_of(file: str) -> str:
    return unquote(file.removesuffix(_SUFFIX), errors="surrogatepass")


def paths(clients: Sequence[str], baseline: str = "") -> list[str]:
    """Of each client's model, in the result or in one of its baselines."""
    return [path_of(SHARED) if baseline == SHARED else f"{_FOLDERS[baseline]}/{file_of(name)}" for name in clients]


def path_of_mean(baseline: str = "") -> str:
    """The model of all who never took part."""
    return path_of(f"{ALONE}-{MEAN}" if baseline == ALONE else baseline or MEAN)


def path_of(model: str) -> str:
    """Of the mean, or the shared model."""
    return model + _SUFFIX


def read(file: Path) -> Arrays:
    from safetensors import SafetensorError
    from safetensors.numpy import load

    try:
        return load(file.read_bytes())
    except (OSError, SafetensorError) as error:
        raise InputError(
            f"{file} is missing or damaged: {error}. Restore it, or train again with force=True."
        ) from None
