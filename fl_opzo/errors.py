"""The two ways a run ends badly, and its warnings. Each message names the place, the cause and the remedy."""

import difflib
from collections.abc import Iterable

_LONGEST = 200  # characters of a value in a message


class InputError(ValueError):
    """Bad input or usage: the command line exits with 2."""


class NewerFormatError(InputError):
    """A file that a later version wrote."""


class RunError(RuntimeError):
    """A run that started and failed: the command line exits with 1."""


class RunWarning(UserWarning):
    """One of a result's warnings, as a Python call gives it."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists some when none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    return f"Choose from {listing(by_folded.values(), most=12)}."


def brief(value: object) -> str:
    """Its repr for a message, cut short."""
    text = repr(value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"


def listing(names: Iterable[str], most: int = 5) -> str:
    """Quoted names for a message, cut short after `most`."""
    every = list(names)
    shown = ", ".join(repr(name) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
