"""The table that `fl-opzo ask` printed, read back with a loss for each trial that was measured."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fl_opzo.data.read.grid import CellGrid, ReadRequest
from fl_opzo.data.read.reader import list_sources, read_grids
from fl_opzo.data.spelling import Numeral, fold, is_number, parse_number, proven_mark
from fl_opzo.data.values.interpreter import Interpreter
from fl_opzo.errors import InputError, listing
from fl_opzo.settings.data import DataOptions

_FAILED, _DOWN = ("nan", "failed", "inf", "-inf"), "down"


class Measurement(NamedTuple):
    place: str  # the file and the row
    trial: int | None
    client: str
    loss: float | str | None  # None for an empty cell, NaN for a failure, or "down"
    x: list[float]  # NaN where there is no cell


def read_measurements(source: str, options: DataOptions, parameters: Sequence[str]) -> list[Measurement]:
    request, measurements = ReadRequest(options, ("trial", "loss"), verbatim=True), []
    for grid in read_grids(list_sources([source])[0], request):
        at_loss, at_trial = grid.require("loss", "the measured values"), grid.find("trial")
        at_parameters = [grid.find(name) for name in parameters]
        if at_trial is None and (None in at_parameters or grid.find("client") is None):
            grid.require("trial", "the numbers that fl-opzo ask printed")
        _check_parameters(grid, parameters, at_parameters, at_loss)
        trials, losses = (_numbers(grid, request, position, typed=True) for position in (at_trial, at_loss))
        settings = [_numbers(grid, request, position, typed=False) for position in at_parameters]
        named, written, clients = (_texts(grid, position) for position in (at_trial, at_loss, grid.find("client")))
        cells = [_texts(grid, position) for position in at_parameters]
        for row, (trial, loss) in enumerate(zip(trials, losses, strict=True)):
            place, word = grid.where(row), fold(written[row])
            if named[row] and (not math.isfinite(trial) or trial % 1):
                raise InputError(f"{place}: the trial is {named[row]!r}. Keep the number that fl-opzo ask printed.")
            if word and word not in (*_FAILED, _DOWN) and not math.isfinite(loss):
                raise InputError(
                    f"{place}: the loss is {written[row]!r}. Write a number, nan for a failure, or nothing if it isn't "
                    "measured yet."
                )
            for name, texts, numbers in zip(parameters, cells, settings, strict=True):
                if word and texts[row] and not math.isfinite(numbers[row]):
                    raise InputError(f"{place}: {name!r} is {texts[row]!r}. Write the number that was used.")
            value = _DOWN if word == _DOWN else math.nan if word in _FAILED else loss if word else None
            x = [numbers[row] for numbers in settings]
            measurements.append(Measurement(place, int(trial) if named[row] else None, clients[row], value, x))
    return measurements


def _check_parameters(
    grid: CellGrid, parameters: Sequence[str], at_parameters: Sequence[int | None], at_loss: int
) -> None:
    """Refuse a sheet that has other numbers between the client and the loss, where `ask` prints the parameters."""
    at_client = grid.find("client")
    between = range(at_client + 1, at_loss) if at_client is not None and None in at_parameters else ()
    others = [
        grid.names[j]
        for j in between
        if j not in at_parameters and fold(grid.names[j]) != "seed" and all(map(is_number, _texts(grid, j)))
    ]
    if others:
        raise InputError(
            f"{grid.file} has the settings {listing(others)}, and this study's are {listing(parameters)}. If it isn't "
            "another study's sheet, put the header back. Nothing was taken from it."
        )


def _numbers(grid: CellGrid, request: ReadRequest, position: int | None, *, typed: bool) -> list[float]:
    """A column's numbers. `typed` says that a person wrote them, and not `ask`, which writes decimal points.

    So a point elsewhere in the sheet doesn't settle what a typed 1.234 means, but a decimal comma does.
    """
    if position is None:
        return [math.nan] * len(grid.rows)
    interpreter = Interpreter(grid, request)
    parsed = _parsed(grid, position)
    proven = proven_mark(parsed.values())
    doubtful = next((text for text, numeral in parsed.items() if numeral.ambiguous), None)
    if doubtful and not interpreter.given["decimal"] and not proven:
        everywhere = (numeral for other in range(len(grid.names)) for numeral in _parsed(grid, other).values())
        commas = any(numeral.mark == "comma" for numeral in everywhere)
        pointed = "," not in doubtful and (not typed or grid.form.get("separator") not in ("semicolon", "tab"))
        if not ("," in doubtful if commas else pointed):
            raise InputError(
                f"{grid.file}, column {grid.names[position]!r}: {doubtful!r} could be {parsed[doubtful].point:g} or "
                f"{parsed[doubtful].comma:g}. Give --decimal point or --decimal comma."
            )
        interpreter.given["decimal"] = "comma" if commas else "point"
    elif doubtful or not typed:  # what `ask` wrote keeps its points, whatever mark the losses have
        interpreter.given["decimal"] = proven or interpreter.given["decimal"]
    return list(interpreter.read(position, "numbers")[0].numbers.tolist())


def _parsed(grid: CellGrid, position: int) -> dict[str, Numeral]:
    cells = grid.columns[position]
    return {
        word: numeral
        for word in (cells.distinct[0] if cells.text is not None else ())
        if (numeral := parse_number(word))
    }


def _texts(grid: CellGrid, position: int | None) -> list[str]:
    if position is None:
        return [""] * len(grid.rows)
    words, codes = grid.cells(position).spelled().distinct
    return [words[code] for code in codes]
