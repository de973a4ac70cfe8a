"""The entry point, and each command from its parsed values to its printed result.

It exits with 0 on success, 2 for bad input or usage, and 1 for a run that failed. A command imports only what it needs.
"""

import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fl_opzo.cli import parser
from fl_opzo.errors import InputError, RunError, brief
from fl_opzo.settings.declare import number
from fl_opzo.settings.files import read_config
from fl_opzo.settings.options import AUTO, Settings, parse


class _TerminatedError(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which save as Ctrl-C does. The argument is the signal's number."""


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    endings = (signal.SIGTERM, signal.SIGHUP) if threading.current_thread() is threading.main_thread() else ()
    # A signal that is ignored, as under nohup, stays so.
    before = {one: signal.signal(one, _terminate) for one in endings if signal.getsignal(one) != signal.SIG_IGN}
    try:
        _run(_parse(sys.argv[1:] if arguments is None else arguments))
        return 0
    except InputError as error:
        return _fail(f"Error: {error}", 2)
    except RunError as error:
        return _fail(f"Error: {error}", 1)
    except MemoryError:
        return _fail("Error: out of memory. Use fewer rows, features or --lams, or a larger machine.", 1)
    except KeyboardInterrupt as error:
        return _fail("Interrupted.", 128 + (error.args[0] if isinstance(error, _TerminatedError) else signal.SIGINT))
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    finally:
        for ending, handler in before.items():
            signal.signal(ending, handler)


def _run(values: dict[str, Any]) -> None:
    """A user's model or data set may call sys.exit, whose status must not pass for the command's."""
    try:
        COMMANDS[values.pop("command")](values)
    except SystemExit as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise RunError(
            f"{place.filename}, line {place.lineno}: it called sys.exit({error.code!r}) before the command was done. "
            "Remove that call."
        ) from None


def _parse(arguments: Sequence[str]) -> dict[str, Any]:
    """Files may stand between options, and a value may begin with a dash, as in --na -999 or --lam -inf."""
    joined: list[str] = []
    for argument in arguments:
        takes_dashes = joined and joined[-1] in ("--na", "--not-na", "--as", "--lam", "--lams", "--lam-intercept")
        if takes_dashes and (not argument.startswith("--") or not argument.strip("-")):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    top = parser.build()
    namespace, rest = top.parse_known_args(joined)
    values = vars(namespace)
    if rest and (
        any(part.startswith("-") for part in rest)
        or values["command"] not in ("check", "fit", "tune", "predict", "compare")
    ):
        raise InputError(f"Unknown arguments: {' '.join(rest)}. See fl-opzo {values['command']} --help.")
    if data := [*values.pop("data", []), *rest]:
        values["data"] = data
    return values


def _terminate(number: int, _: object) -> None:
    raise _TerminatedError(number)


def _fail(message: str, status: int) -> int:
    from fl_opzo.cli.terminal import err, say

    say(message, console=err, style="bold red")
    return status


def _fit(values: dict[str, Any]) -> None:
    from fl_opzo.api import engines
    from fl_opzo.cli.display import Display
    from fl_opzo.runs.opening import settings_from

    config = values.pop("config", None)
    settings = settings_from(values, config)
    with Display(settings.out) as display:
        engines.fit(settings, display)


def _tune(values: dict[str, Any]) -> None:
    _fit(values | {"lam": AUTO})


def _demo(values: dict[str, Any]) -> None:
    from fl_opzo.runs.opening import demo_options

    _fit(demo_options(values))


def _resume(values: dict[str, Any]) -> None:
    from fl_opzo.api import engines
    from fl_opzo.cli.display import Display

    run = Path(values.pop("run"))
    with Display(run) as display:
        engines.resume(run, values, display)


def _compare(values: dict[str, Any]) -> None:
    from fl_opzo.cli.compare import compare

    compare([*map(Path, values["data"])], Path(values["out"]) if "out" in values else None)


def _ask(values: dict[str, Any]) -> None:
    from fl_opzo.cli.study import ask

    ask(Path(values.pop("run")), values)


def _tell(values: dict[str, Any]) -> None:
    from fl_opzo.cli.study import tell

    tell(Path(values.pop("run")), values.pop("source"), values)


def _predict(values: dict[str, Any]) -> None:
    from fl_opzo.cli.terminal import err, say
    from fl_opzo.data import table_suffix, write_table
    from fl_opzo.runs.folder import read_model
    from fl_opzo.tasks.tables.model import TableModel
    from fl_opzo.tasks.tables.predict import predict, shown

    run, out, sources = Path(values.pop("run")), Path(values.pop("out")), values.pop("data")
    client, labelled = values.pop("as", None), [values.pop("adapt")] if "adapt" in values else []
    interval = _share(values.pop("interval")) if "interval" in values else None
    table_suffix(out)
    model = read_model(run, TableModel)
    _require_harmless(out, [*sources, *labelled], run)
    found = predict(model, sources, values, as_client=client, labelled=labelled, interval=interval)
    frame, warnings = found.rows.frame, found.warnings
    bounds = () if found.bounds is None else zip(("low", "high"), found.bounds.T, strict=True)
    for name, column in (("prediction", shown(model, found.scores)), *bounds, ("model", found.used)):
        if name in frame.columns:
            free = next(new for count in range(1, frame.shape[1] + 2) if (new := "input_" * count + name) not in frame)
            frame = frame.rename(columns={name: free})
            warnings.append(f"The input has a column {name!r} already. It is now named {free!r}.")
        frame[name] = column
    write_table(frame, out, found.rows.numeric)
    for warning in warnings:
        say(f"Warning: {warning}", console=err, style="yellow")
    meaning = f" It is the probability of {model.schema.classes[1]!r}." if model.gives_probability else ""
    if model.schema.counts:
        meaning = " It is the expected count."
    if interval:
        what = (
            "a new row" if not model.schema.classes else "it" if model.gives_probability else "the class's probability"
        )
        meaning += f" The columns low and high are a {100 * interval:g}% interval for {what}."
    say(f"Wrote {len(frame):,} row(s) with a prediction to {out}.{meaning}")


def _share(text: str) -> float:
    try:
        return number("a share between 0 and 1, such as 0.9", lambda x: 0 < x < 1)(text)
    except ValueError as error:
        raise InputError(f"--interval must be {error}, not {brief(text)}.") from None


def _require_harmless(out: Path, sources: list[str], run: Path) -> None:
    from fl_opzo.runs.folder import FILES, SOMETIMES

    kept = [*map(Path, sources), *(run / name for name in (*FILES, *SOMETIMES))]
    if out.exists() and any(path.exists() and out.samefile(path) for path in kept):
        raise InputError(f"--out {out} is one of the inputs, and would be lost. Name another file.")


def _check(values: dict[str, Any]) -> None:
    from fl_opzo.cli.check import check, check_declared, write_draft

    config, draft = values.pop("config", None), values.pop("draft", None)
    settings = parse(Settings, (read_config(Path(config)) if config else {}) | values)
    if not settings.data:
        raise InputError("Name the files or the folder to check.")
    if draft:
        write_draft(Path(draft), settings)
    elif settings.columns:
        check_declared(settings)
    else:
        check(settings.data, settings, settings.loss, settings.seed)


def _partition(values: dict[str, Any]) -> None:
    from fl_opzo.cli.partition import partition

    source, own = values.pop("source"), {name: values.pop(name, None) for name in ("clients", "dirichlet", "by")}
    settings = parse(Settings, values)
    partition(source, settings, **own, out=Path(values["out"]), seed=settings.seed, force=settings.force)


COMMANDS: dict[str, Callable[[dict[str, Any]], None]] = {
    "demo": _demo,
    "check": _check,
    "fit": _fit,
    "tune": _tune,
    "predict": _predict,
    "resume": _resume,
    "compare": _compare,
    "ask": _ask,
    "tell": _tell,
    "partition": _partition,
}
