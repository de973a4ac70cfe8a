"""What follows from a client's name alone: its place in the order, and its random key."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from fl_opzo.arrays import Ints, Words

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step from one state to the next

_DIGITS = re.compile(r"([0-9]+)")

W = TypeVar("W", Words, np.uint64)


def in_order(names: Iterable[str]) -> list[str]:
    """The one order of clients, with runs of digits compared as numbers: site2 comes before site10."""
    return sorted(names, key=lambda name: (_DIGITS.sub(lambda run: run[0].zfill(24), name), name))


def places(names: Iterable[str], clients: Sequence[str]) -> Ints:
    """Of these names among the clients."""
    place = {name: index for index, name in enumerate(clients)}
    return np.array([place[name] for name in names], np.int64)


def random_keys(seed: int, names: Iterable[str], purpose: str = "") -> Words:
    """One key for each client, so that its draws don't depend on who else takes part or where it runs."""
    digests = (hashlib.blake2b(f"{seed}/{purpose}/{name}".encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), dtype="<u8").astype(np.uint64)


def mixed(words: W) -> W:
    """The output function of SplitMix64, behind every random draw and the held-out split."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
