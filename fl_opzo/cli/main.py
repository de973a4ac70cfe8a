"""The entry point: exit 0 on success, 2 for bad input or usage, 1 for a run that failed."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import Any

from fl_opzo.cli import parser
from fl_opzo.errors import InputError, RunError


class _TerminatedError(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which save as Ctrl-C does. The argument is the signal's number."""


def main(arguments: Sequence[str] | None = None) -> int:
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
        for number, handler in before.items():
            signal.signal(number, handler)


def _run(values: dict[str, Any]) -> None:
    """A user's model or data set may call sys.exit, whose status must not pass for the command's."""
    from fl_opzo.cli.commands import COMMANDS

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
