"""A draft of the declared columns, from real rows. Until someone has checked it, it is as secret as they are."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import tomli_w

from fl_opzo.data.declared.clients import client_entry
from fl_opzo.data.read.reader import Source
from fl_opzo.data.schema.description import describe
from fl_opzo.data.schema.merging import survey
from fl_opzo.data.schema.schema import Encoding
from fl_opzo.data.spelling import fold, iso_date, number_label
from fl_opzo.data.values.columns import Column
from fl_opzo.data.values.interpreter import readings
from fl_opzo.data.values.table import read_table
from fl_opzo.settings.data import DataOptions

NOT_PUBLIC = (
    "This draft was made from real rows, so it isn't public: a bound, a label or a name can give one of them away. "
    "Replace each by what was known without the data before you use it with --epsilon."
)


def draft(sources: Sequence[Source], options: DataOptions) -> str:
    """The target is read as one more feature, so that a comparison's own column is declared."""
    roles = [*(target.column for target in readings(options.target or "")), *filter(None, [options.exposure])]
    whole = replace(options, target=None, exposure=None, time=None, holdout=0.0, features=())
    table = read_table(sources, whole)
    encodings = survey([describe(table, whole, 0)], whole, None)[0].columns
    wanted = set(map(fold, (*options.features, *roles)))
    lines = [f"# {line}" for line in textwrap.wrap(NOT_PUBLIC, 100)] + ["[columns]"]
    if options.client:
        lines.append(_line(client_entry(options.client), _levels(table.clients)))
    for encoding in (encoding for encoding in encodings if not options.features or fold(encoding.name) in wanted):
        entry = _entry(
            encoding, table.columns[encoding.key], positive=fold(encoding.name) == fold(options.exposure or "")
        )
        lines.append(_line(encoding.name, entry))
    return "\n".join([*lines, ""])


def _line(name: str, entry: str) -> str:
    key = tomli_w.dumps({name: 0}).rpartition(" = ")[0]
    return f"{key} = {{ {entry} }}"


def _levels(levels: Sequence[str]) -> str:
    quoted = (tomli_w.dumps({"": level}).partition(" = ")[2].strip() for level in levels)
    return f"levels = [{', '.join(quoted)}]"


def _entry(encoding: Encoding, column: Column, *, positive: bool) -> str:
    values = np.unique(column.numbers[~np.isnan(column.numbers)])
    if encoding.span is None or len(values) == 2:
        numbers = [] if column.words else [number_label(value) for value in values.tolist()]
        return _levels(encoding.levels or numbers or ["no", "yes"])
    low, high = encoding.span
    if encoding.kind == "date":
        return f"low = {iso_date(math.floor(low))}, high = {iso_date(math.ceil(high))}"
    step = 10.0 ** math.floor(math.log10((high - low) / 2))
    rounded = math.floor(low / step) * step
    return f"low = {low if positive and not rounded else rounded:.12g}, high = {math.ceil(high / step) * step:.12g}"
