"""Text in cells: when two spellings are one label, and which words mean missing, yes or no."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping

# Missing in any column.
_MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "n/a.",
        "nan",
        "-nan",
        "nat",
        "<na>",
        "null",
        "(null)",
        "\\n",
        "?",
        "??",
        ".",
        "..",
    }
    | {"missing", "(blank)", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
)
# Missing among numbers, but honest labels among text: none, mild, severe.
_BLANKS = frozenset({"none", "nil", "unknown", "not available", "n.d.", "nd", "k.a.", "-", "--", "---", "..."})
_CODED = re.compile(r"\.[a-zA-Z_]")  # the kinds of missing value in Stata and SAS

_PAIRS = (
    *(("yes", "no"), ("true", "false"), ("y", "n"), ("t", "f"), ("1", "0"), ("ja", "nein"), ("ja", "nee")),
    *(("j", "n"), ("oui", "non"), ("sí", "no"), ("si", "no"), ("sì", "no"), ("sim", "não"), ("wahr", "falsch")),
    *(("vrai", "faux"), ("verdadero", "falso")),
)
TRUTH = {word: value for pair in _PAIRS for word, value in zip(pair, (1.0, 0.0), strict=True)}

_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014\u2212", "''\"\"----")
_PROTECTED = re.compile(r"^'+(?=[=+\-@\t\r])")
_EXCEL_TEXT = re.compile(r'="([^"]*)"')


def clean(text: str) -> str:
    """A cell without its padding, or the wrapping that keeps a spreadsheet from reading it as a formula or number."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    if text.startswith("'"):
        return _PROTECTED.sub("", text).strip()
    if text.startswith('="') and (wrapped := _EXCEL_TEXT.fullmatch(text)):
        return wrapped[1].strip()
    return text


def plain_form(text: str) -> str:
    """Full-width letters, no-break spaces and typographic marks as their plain twins."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def fold(text: str, case: str = "ignore") -> str:
    """What all spellings of one label have in common."""
    folded = " ".join(plain_form(clean(text)).split())
    return folded if case == "keep" else folded.casefold()


def usual_spellings(counts: Mapping[str, int], key: Callable[[str], str]) -> dict[str, str]:
    """For each key, the most frequent of the spellings that have it."""
    usual: dict[str, str] = {}
    for spelling in sorted(counts, key=lambda spelling: (-counts[spelling], spelling)):
        usual.setdefault(key(spelling), spelling)
    return usual


def is_missing(word: str) -> bool:
    return word.lower() in _MISSING and word not in ("Na", "Nan", "Nat")  # sodium, and two first names


def is_blank(word: str) -> bool:
    """Whether a word stands for a missing value when it lies among numbers."""
    return plain_form(word).lower() in _BLANKS or word.lower() in _MISSING or _CODED.fullmatch(word) is not None


def are_yes_no(words: Iterable[str]) -> bool:
    folded = {fold(word) for word in words}
    if not folded or not folded <= TRUTH.keys():
        return False
    # N and T, or F and J, are initials of something else.
    letters = {word for word in folded if len(word) == 1 and word.isalpha()}
    paired = {letter for pair in _PAIRS if letters.issuperset(pair) for letter in pair}
    return letters == paired or (len(letters) == 1 and len({TRUTH[word] for word in folded}) == 2)


def number_label(value: float) -> str:
    """A number as a label, so that 1 and 1.0 are one category."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


def label_order(labels: Collection[str]) -> list[str]:
    """Numbers by their value, then text by the alphabet."""

    def place(label: str) -> tuple[bool, float, str, str]:
        number = re.fullmatch(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?", label)
        return not number, float(label) if number else 0.0, fold(label), label

    return sorted(labels, key=place)


def quoted(cell: str) -> str:
    """A cell for a message, cut short."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
