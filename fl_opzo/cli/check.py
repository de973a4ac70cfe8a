"""`fl-opzo check`: show what was understood, before any training."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from rich.table import Table

from fl_opzo.cli.terminal import out, plain, say
from fl_opzo.data.declared.draft import NOT_PUBLIC, draft
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import read_declared
from fl_opzo.data.schema.findings import TableFindings, examine
from fl_opzo.data.schema.merging import UNUSABLE
from fl_opzo.data.schema.schema import Schema
from fl_opzo.data.spelling import count
from fl_opzo.data.values.table import FileReading, refuse
from fl_opzo.errors import InputError, listing
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.options import Settings

_MOST_LINES = 100  # of files, and of clients
_KINDS = {"number": "numeric", "category": "categorical"}


def check(sources: Sequence[str], options: DataOptions, loss: str | None, seed: int) -> None:
    findings = examine(sources, options, loss, seed)
    _print_files(findings.files)
    _print_clients(findings.schema)
    _print_columns(findings, options)
    _print_remarks("Notices", findings.schema.notices, None)
    _print_remarks("Warnings", findings.warnings, "yellow")
    refuse(findings.problems)


def check_declared(settings: Settings) -> None:
    """What a site would be told of its rows."""
    layout = Layout(settings)
    rows = read_declared(settings.data, layout)
    training = rows.split_by_content()[1]
    schema = layout.schema(rows.clients, training, np.bincount(rows.owners, minlength=len(training)) - training)
    say(f"The declared columns make {count(len(schema.features), 'feature')}, for the {schema.loss} loss.")
    _print_clients(schema)
    _print_remarks("Notices", rows.notices, None)


def write_draft(path: Path, options: Settings) -> None:
    text = draft(options.data, options)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path} can't be written: {error.strerror}. Name another file.") from None
    say(f"Wrote {path}. {NOT_PUBLIC}")


def _print_files(files: Sequence[FileReading]) -> None:
    say("Files", style="bold")
    for file in files[:_MOST_LINES]:
        dropped = f", {sum(file.dropped.values()):,} dropped" if file.dropped else ""
        form = "".join(f", {option} {file.form[option]}" for option in sorted(file.form))
        form = form.replace("header-row 0", "no header")
        say(f"  {file.name}: {count(file.rows, 'row')}{dropped}; {file.format}{form}")
    if len(files) > _MOST_LINES:
        say(f"  and {count(len(files) - _MOST_LINES, 'more file')}")


def _print_clients(schema: Schema) -> None:
    rows = schema.training_rows + schema.held_out_rows
    say("")
    say(f"{count(len(rows), 'client')}, {count(int(rows.sum()), 'row')}", style="bold")
    shown = np.arange(len(rows))
    if len(rows) > _MOST_LINES:
        shown = np.argsort(rows, kind="stable")[np.r_[:5, -5:0]]
        single = np.count_nonzero(rows == 1)
        say(f"  The median client has {np.median(rows):g} rows, and {single:,} have one. The smallest and largest:")
    numbers = (rows, schema.training_rows, schema.held_out_rows)
    lines = ([schema.clients[m], *(f"{part[m]:,}" for part in numbers)] for m in shown.tolist())
    _print_table(("client", "rows", "training", "held out"), lines, right=(1, 2, 3))


def _print_columns(findings: TableFindings, options: DataOptions) -> None:
    schema = findings.schema
    rows = int(schema.training_rows.sum() + schema.held_out_rows.sum())
    encodings = {encoding.name: encoding for encoding in schema.columns}
    lines = [[name, "text", "", "names the client"] for name in options.client]
    if schema.exposure:
        lines.append([schema.exposure, "numeric", "0%", "exposure"])
    for place, column in enumerate(findings.columns):
        if place == 0 and schema.loss:
            use = f"target, {schema.loss} loss" + (f": {listing(schema.classes)}" if schema.classes else "")
        elif column.left_out == UNUSABLE:
            use = f"can't be used: {UNUSABLE}"
        elif column.left_out:
            use = f"left out: {column.left_out}"
        elif levels := encodings[column.name].levels:
            use = f"{len(levels):,} levels: {listing(level[:30] for level in levels)}"
        else:
            use = f"feature, in {unit}" if (unit := encodings[column.name].unit) else "feature"
        share = (column.missing or 0) / rows
        missing = "" if column.missing is None else "0%" if not share else "<0.1%" if share < 0.001 else f"{share:.1%}"
        lines.append([column.name, _KINDS.get(column.kind, column.kind), missing, use])
    say("")
    say(f"Columns, which make {count(len(schema.features), 'feature')}", style="bold")
    _print_table(("column", "type", "missing", "use"), lines, right=(2,))
    if options.target is None:
        say("  No target is named yet: give --target to check it too.")


def _print_table(header: Sequence[str], lines: Iterable[Sequence[str]], right: Sequence[int]) -> None:
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    for place, name in enumerate(header):
        table.add_column(name, justify="right" if place in right else "left", overflow="fold")
    for line in lines:
        table.add_row(*map(plain, line))
    out.print(table)


def _print_remarks(title: str, remarks: Sequence[str], style: str | None) -> None:
    if remarks:
        say("")
        say(title, style="bold")
    for remark in remarks:
        say(f"  {remark}", style=style)
