"""TOML files and edge lists, which are UTF-8."""

import tomllib
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError


def read_text(path: Path) -> str:
    """A byte-order mark, which Windows' editors write, is passed over."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: can't be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: isn't UTF-8 text. Save it again with the encoding UTF-8.") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: isn't valid TOML: {error}. Mend that line; text needs quotes.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: its brackets are nested too deeply, or a number is too long. Mend it.") from None
