"""How many rows must stand behind what a deployed site tells a server that it trusts."""

from dataclasses import dataclass

# These two hold for a site's descriptions and counts, whatever limits the owner sets.
FEWEST_NUMBERS = 3  # behind a mean and a variance, which give two numbers away
FEWEST_ALIKE = 5  # rows that share a value that is no label, for it to be named


@dataclass(frozen=True)
class Limits:
    min_rows: int  # training rows of a client, and its numbers in a column
    min_count: int  # training rows of a label

    @property
    def min_alike(self) -> int:
        """Rows of a value that is no label: a measurement, a word among measurements, or a name."""
        return max(self.min_count, FEWEST_ALIKE)
