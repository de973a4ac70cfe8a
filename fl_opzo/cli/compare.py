"""`fl-opzo compare`: finished runs as one table."""

import sys
from collections.abc import Sequence
from pathlib import Path

from fl_opzo.cli.terminal import err, say
from fl_opzo.data.writing import csv_text
from fl_opzo.errors import InputError
from fl_opzo.files import write_whole
from fl_opzo.runs.comparison import Comparison
from fl_opzo.runs.folder import FILES, SOMETIMES, is_run
from fl_opzo.runs.report.comparison import html, latex, markdown

_FORMATS = {".csv": lambda comparison: csv_text(comparison.table()), ".md": markdown, ".tex": latex, ".html": html}


def compare(runs: Sequence[Path], out: Path | None) -> None:
    if out and out.suffix.lower() not in _FORMATS:
        raise InputError(f"--out {out}: its name must end in {', '.join(_FORMATS)}.")
    if out and out.name in (*FILES, *SOMETIMES) and is_run(out.parent):
        raise InputError(f"--out {out} is one of a run's files, and would be lost. Name another.")
    comparison = Comparison.of([run for run in runs if not (run.is_file() and len(runs) > 1)] or runs)
    text = _FORMATS[out.suffix.lower() if out else ".csv"](comparison)
    for notice in comparison.notices:
        say(f"Note: {notice}", console=err)
    if not out:
        sys.stdout.write(text)
        return
    try:
        write_whole(out, text.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"{out} can't be written: {error.strerror}. Name another place.") from None
    say(f"Wrote {len(comparison.groups)} group(s) of runs to {out}.")
