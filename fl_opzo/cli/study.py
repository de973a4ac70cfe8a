"""`fl-opzo ask` and `fl-opzo tell`: a study whose trials and values go through tables."""

import csv
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_opzo.api.studies.keeper import Definition, is_study, stored_definition, stored_settings
from fl_opzo.api.study import RefusedError, Study
from fl_opzo.cli.display import show
from fl_opzo.cli.sheet import ToldSheet
from fl_opzo.cli.terminal import err, say
from fl_opzo.data.writing import protect
from fl_opzo.errors import InputError, RunWarning, listing
from fl_opzo.problem.problem import Meaning
from fl_opzo.runs.folder import working_path
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.files import with_absolute_inputs
from fl_opzo.settings.options import Settings, parse
from fl_opzo.tasks.functions.problem_file import maximizes, meanings, read_problem
from fl_opzo.tasks.functions.space import Space

_COLUMNS = ("trial", "seed", "loss")


def ask(run: Path, values: dict[str, Any]) -> None:
    study = _opened(run, with_absolute_inputs(values))
    trials, writer = study.ask(), csv.writer(sys.stdout, lineterminator="\n")
    paired = any(trial.seed is not None for trial in trials)
    writer.writerow(["trial", "client", *map(protect, study._definition.columns), *(["seed"] if paired else [])])
    for trial in trials:
        writer.writerow([trial.id, protect(trial.client), *trial.x.tolist(), *([trial.seed] if paired else [])])
    for text in study._outages():
        say(text, console=err)
    if not trials:
        say(f"The study is done: see {run / 'models.csv'}. To go on, ask with a larger --budget.", console=err)


def tell(run: Path, source: str, values: dict[str, Any]) -> None:
    from fl_opzo.data.measurements import read_measurements

    correcting, study = values.pop("correct", False), _opened(run, {})
    rows = read_measurements(source, parse(DataOptions, values), study._definition.columns)
    if not (measured := [row for row in rows if row.loss is not None]):
        raise InputError(f"{source}: no row has a loss. Fill that column in, with nan for a failure.")
    taken = ToldSheet(study, correcting=correcting).read(measured)
    try:
        notes = study._tell([telling for telling, _ in taken]) if taken else []
    except RefusedError as error:
        raise InputError(f"{source}: {error} Nothing was taken from this file.") from None
    for _, line in taken:
        say(f"  {line}")
    again, empty = len(measured) - len(taken), sum(row.loss is None and row.trial is not None for row in rows)
    rest = f" {again} row(s) were told already." if again else ""
    rest += f" {empty} row(s) have no loss, and stay open." if empty else ""
    say(f"Told {len(taken)} value(s).{rest}")
    for note in (*notes, *study._outages()):
        say(f"Warning: {note}", console=err, style="yellow")
    if finished := study._keeper.finished:
        show(finished.summary, run)
    else:
        say(f"For the next trials: fl-opzo ask {shlex.quote(str(run))}")


def _opened(run: Path, values: dict[str, Any]) -> Study:
    """A study keeps its definition and its settings, so only the first `ask` needs them."""
    folder, problem, parallel = working_path(run.resolve()), values.pop("problem", None), values.pop("parallel", None)
    begun = is_study(folder) and not values.get("force")
    definition, stored = (stored_definition(folder), stored_settings(folder)) if begun else (None, {})
    stored |= {"budget": definition.budget} if definition and definition.budget else {}
    settings = parse(Settings, stored | values | {"out": str(run)}).checked()
    parallel = (definition.parallel if definition else 1) if parallel is None else parallel
    if problem:
        settings = replace(settings, paired=settings.paired or read_problem(Path(problem))[1].get("paired") is True)
        definition = _defined_in(Path(problem), settings)
    if not begun and not problem:
        raise InputError(f"{run} holds no study. Begin one with fl-opzo ask {run} --problem FILE.toml.")
    if definition is None or (begun and not stored.keys() - {"budget"} and not problem):
        raise InputError(
            f"{folder} has lost its definition. Repeat the first ask with its options, or the Python call."
        )
    with warnings.catch_warnings(action="ignore", category=RunWarning):
        study = Study._defined(replace(definition, parallel=parallel), settings)
    for text in study._keeper.notices:
        say(text, console=err, style="yellow")
    if "budget" not in stored | values:
        say(
            f"No --budget was given, so the study will ask for up to {settings.budget:,} measurements at each site. "
            f"For fewer, such as 50, repeat this with --budget 50 --force. A budget can be raised at any time.",
            console=err,
            style="yellow",
        )
    return study


def _defined_in(path: Path, settings: Settings) -> Definition:
    parameters, content = read_problem(path)
    if taken := [name for name in parameters.names if name.casefold() in _COLUMNS]:
        raise InputError(f"{path}: parameter {listing(taken)} has the name of a column of the trials. Rename it.")
    clients = tuple(content["sites"])
    meaning = Meaning.joined(meanings(content, path).values())
    space = Space.of(clients, parameters.start, parameters.domain, parameters.scale, settings.graph, meaning)
    return Definition(clients, space, parameters.names, maximizes(content, path))
