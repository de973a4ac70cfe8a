"""The rows and cells that a deployed site leaves out before it describes or trains on anything.

Rows go first, until every client and every class is large enough. Cells go next, which changes no client's rows. So
what is left obeys both limits at once, among the training rows.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fl_opzo.arrays import Bools, Ints
from fl_opzo.data.schema.description import keys_of, may_be_levels
from fl_opzo.data.schema.schema import is_training
from fl_opzo.data.spelling import count, fold, is_value, usual_spellings
from fl_opzo.data.values.columns import Column, without_unused_words
from fl_opzo.data.values.table import PERSON, TARGET, TIME, Table
from fl_opzo.errors import listing
from fl_opzo.settings.options import CLASSES, LOSSES, Settings
from fl_opzo.settings.sharing import FEWEST_NUMBERS, Limits


@dataclass(frozen=True)
class SharedTable:
    """What is left of a table."""

    table: Table  # its files, `skipped` and `respelled` still speak of all rows
    training: Bools  # for each row
    labelled: frozenset[str]  # the keys of the columns whose numbers are labels
    withheld: tuple[str, ...]  # clients
    notices: tuple[str, ...]  # of the rows and cells that are left out besides, for the site alone


def withhold(whole: Table, settings: Settings, limits: Limits) -> SharedTable:
    categorical = keys_of(whole.files, settings.categorical)
    table, training, notices = _shared_rows(whole.without_empty_clients(), settings, limits, categorical)
    names = {key: key for key in whole.columns}
    names |= {key: name for file in whole.files for key, name in file.columns.items()}
    columns, labelled = {}, set()
    for key, column in table.columns.items():
        if key == PERSON:  # it never leaves the site
            columns[key] = column
            continue
        cells = _ColumnAtSite(column, table.owners, training, settings.case, limits)
        if cells.numbers_are_labels(key in categorical, key == TARGET, settings.loss):
            labelled.add(key)
        hidden = cells.hidden(key in labelled)
        columns[key] = cells.without(hidden)
        if hidden.any():
            notices.append(
                f"Took {count(int(hidden.sum()), 'cell')} of {names[key]!r} as missing: too few rows share the label, "
                "or the client has too few numbers there."
            )
    withheld = tuple(sorted(set(whole.clients) - set(table.clients)))
    return SharedTable(replace(table, columns=columns), training, frozenset(labelled), withheld, tuple(notices))


def without_rare_numbers(shared: SharedTable, keys: set[str], limits: Limits) -> Table:
    """For columns that hold numbers here, and that words at other sites turn into categories."""
    columns = dict(shared.table.columns)
    for key in (keys & columns.keys()) - shared.labelled:
        numbers = columns[key].numbers
        values, places = np.unique(numbers, return_inverse=True)
        uses = np.bincount(places[shared.training], minlength=len(values))
        columns[key] = replace(columns[key], numbers=np.where(uses[places] < limits.min_alike, np.nan, numbers))
    return replace(shared.table, columns=columns)


def _shared_rows(
    table: Table, settings: Settings, limits: Limits, categorical: set[str]
) -> tuple[Table, Bools, list[str]]:
    """Leaving out a row changes which of its client's other rows are held out, so this repeats until none goes."""
    notices: list[str] = []
    while True:
        training = is_training(table, settings, settings.seed)
        sizes = np.bincount(table.owners[training], minlength=len(table.clients))
        unwanted = (sizes < limits.min_rows)[table.owners] | (sizes.sum() < FEWEST_NUMBERS)
        if not unwanted.any():
            for key in table.columns.keys() & {TARGET, TIME}:  # a row can't do without these
                cells = _ColumnAtSite(table.columns[key], table.owners, training, settings.case, limits)
                unwanted |= cells.hidden(cells.numbers_are_labels(key in categorical, key == TARGET, settings.loss))
            if not unwanted.any():
                return table, training, notices
            clients = listing(table.clients[m] for m in np.unique(table.owners[unwanted]).tolist())
            notices.append(f"Left out {count(int(unwanted.sum()), 'row')} of {clients}: too few rows share the target.")
        table = table.take(~unwanted)


@dataclass(frozen=True)
class _ColumnAtSite:
    """One column, with each row's client and whether it is for training."""

    column: Column
    owners: Ints
    training: Bools
    case: str
    limits: Limits

    def numbers_are_labels(self, categorical: bool, is_target: bool, loss: str | None) -> bool:
        if categorical:
            return True
        if not is_target and not self.column.words:
            return False
        values = np.unique(self.column.numbers[self._is_number]).tolist()
        if not values or not may_be_levels(values, is_target, categorical=False):
            return False
        if is_target and (len(values) <= 2 or LOSSES.get(loss or "") == CLASSES):
            return True
        return bool(np.any(self._is_word & ~self._rare(numbers_too=False)))  # as in 0, 1, 2, 3+

    def hidden(self, numbers_are_labels: bool) -> Bools:
        """The cells that stay at the site."""
        if numbers_are_labels:
            return self._rare(numbers_too=True)
        return self._rare(numbers_too=False) | self._among_few_numbers()

    def _rare(self, numbers_too: bool) -> Bools:
        """The cells whose label too few training rows have."""
        column = self.column.as_words() if numbers_too else self.column
        if column.codes is None:
            return np.zeros(len(self.training), bool)
        labels = tuple(fold(word, self.case) for word in column.words)
        uses = replace(column, words=labels).take(self.training).word_counts()
        filled = int(np.count_nonzero(column.codes >= 0))
        are_names = len(uses) > filled / 2
        are_slips = not numbers_too and filled < np.count_nonzero(self._is_number)
        rare = set()
        for label, rows in uses.items():
            if rows >= self.limits.min_alike:
                continue
            is_measured = not numbers_too and is_value(label)  # the reader makes words of a few numbers among words
            if rows < self.limits.min_count or are_names or are_slips or is_measured:
                rare.add(label)
        return column.by_word([label in rare for label in labels], 0.0) > 0

    def _among_few_numbers(self) -> Bools:
        """The numbers of the clients that have too few in their training rows.

        One or two among gaps are too few whatever the limits, since any sum over the client's rows would tell them.
        """
        counts = np.bincount(self.owners, self._is_number & self.training)
        least = np.maximum(self.limits.min_rows, np.minimum(np.bincount(self.owners, self.training), FEWEST_NUMBERS))
        few: Bools = (counts < least)[self.owners] | (counts.sum() < FEWEST_NUMBERS)
        return few & self._is_number

    def without(self, hidden: Bools) -> Column:
        """With each label in one spelling, since a rare spelling is a single cell too."""
        column = self.column
        numbers = np.where(hidden, np.nan, column.numbers) if hidden.any() else column.numbers
        if column.codes is None:
            return Column(numbers)
        uses = column.take(self.training).word_counts()
        usual = usual_spellings(uses, partial(fold, case=self.case))
        words = tuple(word if uses[word] >= self.limits.min_count else label for label, word in usual.items())
        places = {label: place for place, label in enumerate(usual)}
        moved = np.array([*(places[fold(word, self.case)] for word in column.words), -1], np.int32)
        return without_unused_words(Column(numbers, moved[np.where(hidden, -1, column.codes)], words))

    @property
    def _is_number(self) -> Bools:
        return ~np.isnan(self.column.numbers)

    @property
    def _is_word(self) -> Bools:
        return ~self.column.missing() & ~self._is_number
