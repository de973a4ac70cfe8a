"""What the user is told about the data: notices of what was done, and warnings of what may be wrong."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from fl_opzo.data.read.grid import ReadRequest
from fl_opzo.data.read.structure import totalled
from fl_opzo.data.schema.description import Description, PooledColumn
from fl_opzo.data.schema.schema import Encoding
from fl_opzo.data.spelling import count, fold, is_blank
from fl_opzo.data.values.columns import DATE, DAYS
from fl_opzo.data.values.table import FileReading, client_key
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.names import in_order
from fl_opzo.settings.data import OWNERS_FORM_OPTIONS, DataOptions

_MOST = 20  # remarks of one sort about single files
_TIME = re.compile(
    r"surv(?!ey)|duration|follow.?up|tenure|time(?!s)|(?<![a-z])(t|tte|os|[pdre]fs|(day|week|month|year)s)(?![a-z])"
)
_ALMOST_NUMBER = re.compile(r"[-+<>~$€£(]? ?\d.*\D")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_FEW_ROWS = 5  # of a label, below which it may single someone out


def on_files(
    sites: Sequence[Description], files: Sequence[FileReading], clients: Sequence[str], options: DataOptions
) -> tuple[list[str], list[str]]:
    notices = dropped_rows((file.name, file.dropped) for file in files)
    notices += _cut([notice for file in files for notice in file.notices])
    warnings = _cut([warning for file in files for warning in file.warnings])
    warnings += _cut([text for site in sites if site.deployed for text in _overruled(site.files, options)])
    if skipped := in_order({name for site in sites for name in site.skipped}):
        warnings.append(f"Passed over {listing(skipped)} in the folder. To read such a file, name it.")
    if respelled := in_order({name for site in sites for name in site.respelled}):
        warnings.append(
            f"Names that differ only in letter case, spacing or a final .0 were joined into one client: "
            f"{listing(respelled)}. --case keep tells letter cases apart, and 1 from 1.0."
        )
    numbered: dict[str, str] = {}
    for name in clients:
        number = client_key(name, "ignore")
        if number.isdecimal() and (twin := numbered.setdefault(number.lstrip("0"), name)) != name:
            warnings.append(
                f"{twin!r} and {name!r} look alike, but are two clients. If they are one, spell it one way."
            )
            break
    lost = {name for file in files for name in file.lost}
    kept = {fold(name, options.case) for name in clients} if lost else set()
    if lost := {name for name in lost if fold(name, options.case) not in kept}:
        warnings.append(f"Lost {count(len(lost), 'client')}, whose rows were all dropped: {listing(in_order(lost))}.")
    dropped = sum(rows for file in files for reason, rows in file.dropped.items() if reason.startswith("without"))
    if dropped > sum(file.rows for file in files) / 4:
        warnings.append(f"{count(dropped, 'incomplete row')} had to be dropped, which is more than a fifth of all.")
    known = {"", *map(fold, clients)}
    if totals := [name for name in clients if totalled(name) in known]:
        warnings.append(f"The client {totals[0]!r} sounds like rows of totals. If it is, delete those rows.")
    copies = Counter(file.fingerprint for file in files)
    if same := [file.name for file in files if copies[file.fingerprint] > 1]:
        warnings.append(f"Some files are exact copies of each other, so their rows count twice: {listing(same)}.")
    return notices, warnings


def _overruled(files: Sequence[FileReading], options: DataOptions) -> Iterator[str]:
    """The run's options that a deployed site didn't follow."""
    for file in files:
        for option in OWNERS_FORM_OPTIONS:
            given, used = ReadRequest(options).given(option, file.name), file.form.get(option)
            if given and used and fold(given) != fold(used):
                yield (
                    f"{file.name} was read with {option}={used!r}, not {given!r}. Only the site can set that, in its "
                    "node config."
                )


def _cut(remarks: list[str]) -> list[str]:
    if len(remarks) <= _MOST:
        return remarks
    return [*remarks[:_MOST], f"There are {len(remarks) - _MOST:,} more remarks like these about other files."]


def dropped_rows(files: Iterable[tuple[str, dict[str, int]]]) -> list[str]:
    by_reason: dict[str, list[tuple[str, int]]] = {}
    for name, dropped in files:
        for reason, rows in dropped.items():
            by_reason.setdefault(reason, []).append((name, rows))
    notices = []
    for reason, places in by_reason.items():
        total = sum(rows for _, rows in places)
        where = ", ".join(f"{rows:,} in {name}" for name, rows in places[:5]) if len(places) > 1 else places[0][0]
        more = f", and more in {count(len(places) - 5, 'other file')}" if len(places) > 5 else ""
        what = count(total, "blank row") if reason == "blank" else f"{count(total, 'row')} {reason}"
        notices.append(f"Dropped {what} ({where}{more}).")
    return notices


def lacking_columns(files: Sequence[FileReading], encodings: Sequence[Encoding], options: DataOptions) -> list[str]:
    warnings = []
    for encoding in encodings:
        lacking = [file for file in files if encoding.key not in file.columns and file.rows]
        if not lacking:
            continue
        for file in lacking:
            for name in file.header:
                if _letters(name) == _letters(encoding.name) and not any(
                    name in other.header for other in files if encoding.key in other.columns
                ):
                    raise InputError(
                        f"{file.name} has the column {name!r} where other files have {encoding.name!r}. "
                        "Give it one name everywhere, or --drop one."
                    )
        names = listing(file.name for file in lacking)
        if options.missing == "drop":
            raise InputError(
                f"There is no column {encoding.name!r} in {names}, so --missing drop would lose every row there. "
                f"Give --drop {encoding.name!r}, or --missing impute."
            )
        warnings.append(f"There is no column {encoding.name!r} in {names}: it counts as missing there.")
    return _cut(warnings)


def _letters(name: str) -> str:
    return re.sub(r"[\s_.\-]", "", fold(name))


def check_identifier(column: PooledColumn, file: FileReading) -> None:
    """Refuse to take for an identifier what is a measurement or a date in other files."""
    if column.numbers and (not column.whole or column.unit == DATE):
        raise InputError(
            f"{file.where(file.strays[column.key][0])}: the column {column.name!r} holds text, but numbers or "
            "dates in other files. Write it one way everywhere, or --drop it."
        )


def on_squared_loss(target: PooledColumn, mean: float, std: float) -> list[str]:
    """A hint for a target that crowds toward zero. Its name may show a time until an event, and zeros a count."""
    if target.least_sign < 0 or (target.least_sign > 0 and mean >= 2 * std):
        return []
    if target.unit == DAYS or _TIME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", target.name).lower()):
        return [
            f"If the target {target.name!r} is a time until an event that some rows never reached, the squared loss "
            "underestimates it. Then make the event the --target, and this time the --exposure."
        ]
    if target.whole and not target.unit and target.least_sign == 0:
        return [
            f"The target {target.name!r} looks like counts, and the squared loss can predict negative ones. "
            "For counts, give --loss poisson, and --exposure if they are over unlike times or sizes."
        ]
    return []


def on_units(column: PooledColumn) -> list[str]:
    bare = [file.name for file in column.files if file.units.get(column.key) == ""]
    if column.unit != "%" or not bare:
        return []
    if shares := [file.name for file in column.files if file.name in bare and column.key in file.fractions]:
        raise InputError(
            f"{column.name!r} has percentages, but numbers from 0 to 1 in {listing(shares)}. Write it one way."
        )
    return [f"{column.name!r} has percent signs, except in {listing(bare)}. 12% is read as 12: check that they agree."]


def on_rare_labels(name: str, levels: dict[str, int]) -> list[str]:
    """The notice names no label, since it is stored and shown too."""
    rare = sum(rows < _FEW_ROWS for rows in levels.values())
    notice = (
        f"{name!r} has {count(rare, 'label')} of fewer than {_FEW_ROWS} rows. Such a label reaches the server and the "
        "run folder, and may identify someone: --drop the column, set a node's min-count, or use --epsilon."
    )
    return [notice] if rare else []


def on_labels(name: str, levels: dict[str, int], is_target: bool) -> list[str]:
    warnings = []
    alike: dict[str, str] = {}
    for level in levels:
        first = alike.setdefault(re.sub(r"[\s_]|(?<=[^\W\d])-(?=\w)|\.$", "", fold(level)), level)
        if fold(first) != fold(level):
            warnings.append(f"{name!r} has both {first!r} and {level!r}, which count as different labels.")
    rare = [level for level, rows in levels.items() if rows == 1 or (is_blank(level) and len(levels) == 3)]
    if is_target and rare and sum(levels.values()) >= 10 * len(levels):
        warnings.append(
            f"The target has classes that may be slips or missing values: {listing(rare)}. If so, give --na."
        )
    numeric = [level for level in levels if _ALMOST_NUMBER.match(level) and not _PLAIN_NUMBER.fullmatch(level)]
    if len(numeric) > max(12, len(levels) / 2):
        warnings.append(
            f"{name!r} is read as {len(levels):,} categories, although they look like numbers or dates: "
            f"{listing(numeric, 2)}. Write them as plain numbers or as 2024-01-31 to use their values."
        )
    return warnings[:3]


def leak(name: str, evidence: str) -> str:
    return (
        f"{name!r} nearly equals the target ({evidence}). If it isn't known when a prediction is needed, "
        "it leaks the answer: --drop it."
    )
