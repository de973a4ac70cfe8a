"""A problem file: parameters, and a function or a command for each site."""

import hashlib
import math
import shutil
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fl_opzo.errors import InputError, suggestion
from fl_opzo.problem.problem import Meaning
from fl_opzo.settings.text import read_toml
from fl_opzo.tasks.functions.command import Command
from fl_opzo.tasks.functions.guard import LossFunction, as_number
from fl_opzo.tasks.functions.imported import Imported
from fl_opzo.tasks.functions.site import FunctionSite, Parameters

_TIMEOUT = 60.0
_KEYS = ("start", "low", "high", "scale", "log", "integer")


def open_problem(path: Path) -> FunctionSite:
    parameters, content = read_problem(path)
    timeout = _number(content, "timeout", _TIMEOUT, str(path), positive=True)
    found: dict[str, dict[str, LossFunction]] = {"loss": {}, "validation": {}}
    for name, site in content["sites"].items():
        where = f"{path}: site {name!r}"
        site = _table(site, where, ("loss", "validation", "arguments", "timeout", "observations"))
        if "loss" not in site:
            raise InputError(
                f'{where} has no loss. Add loss = "module:function" or loss = ["program", "argument"]. To measure the '
                "values yourself, use fl-opzo ask and fl-opzo tell."
            )
        limit = _number(site, "timeout", timeout, where, positive=True)
        for key in site.keys() & found.keys():
            loss = _loss(site, key, where, path.absolute().parent, parameters.names, limit)
            found[key][name] = partial(_negative, loss) if maximizes(content, path) else loss
    fingerprint = {path.name: hashlib.sha256(path.read_bytes()).hexdigest()}
    paired = _flag(content, "paired", str(path))
    return FunctionSite(found["loss"], found["validation"], parameters, fingerprint, paired, meanings(content, path))


def maximizes(content: dict[str, Any], path: Path) -> bool:
    maximize = _flag(content, "maximize", str(path))
    if maximize and any(meaning.observations for meaning in meanings(content, path).values()):
        raise InputError(f"{path}: a sum of squared residuals can't be maximized. Leave maximize or observations out.")
    return maximize


def _negative(loss: LossFunction, *arguments: Any) -> float:
    return -as_number(loss(*arguments))


def meanings(content: dict[str, Any], path: Path) -> dict[str, Meaning]:
    """Of each site's loss."""
    likelihood, found = _flag(content, "likelihood", str(path)), {}
    for name, site in content["sites"].items():
        count = site.get("observations") if isinstance(site, dict) else None
        if count is not None and (type(count) is not int or count < 1):
            raise InputError(f"{path}: site {name!r}: observations must be a whole number from 1 up, not {count!r}.")
        found[name] = Meaning(likelihood, count or 0)
    try:
        Meaning.joined(found.values())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return found


def read_problem(path: Path) -> tuple[Parameters, dict[str, Any]]:
    """The parameters, and the file's tables."""
    content = _table(read_toml(path), str(path), ("parameters", "sites", "timeout", "paired", "likelihood", "maximize"))
    for section, example in (("parameters", "gain = { start = 1 }"), ("sites", 'north = { loss = "module:function" }')):
        if not isinstance(content.get(section), dict) or not content[section]:
            raise InputError(f"{path}: has no [{section}] table. Add one, with lines such as {example}")
    return _parameters(content["parameters"], str(path)), content


def _parameters(table: dict[str, Any], source: str) -> Parameters:
    rows = []
    for name, entry in table.items():
        where = f"{source}: parameter {name!r}"
        if name == "client":
            raise InputError(f"{where} has the name of models.csv's first column. Rename it.")
        entry = _table(entry if isinstance(entry, dict) else {"start": entry}, where, _KEYS)
        low, high = _number(entry, "low", -math.inf, where), _number(entry, "high", math.inf, where)
        if not low < high:
            raise InputError(f"{where} has low = {low:g}, which isn't below high = {high:g}. Swap or widen them.")
        log, integer = (_flag(entry, key, where) for key in ("log", "integer"))
        if log and low <= 0:
            raise InputError(f"{where} has log = true, so it needs a low above 0. Give one.")
        if integer and (low := float(np.ceil(low))) > (high := float(np.floor(high))):
            raise InputError(f"{where} has integer = true, but no whole number lies within its bounds. Widen them.")
        start = _number(entry, "start", math.sqrt(low * high) if log else (low + high) / 2, where)
        if not math.isfinite(start):
            raise InputError(f"{where} needs a finite start. Write {name} = {{ start = 1.0 }}, or give low and high.")
        if not low <= start <= high:
            raise InputError(f"{where} starts at {start:g}, outside {low:g} to {high:g}. Move the start or a bound.")
        width = math.log(high / low) if log else high - low
        rows.append((start, low, high, _number(entry, "scale", width or 1.0, where, positive=True), log, integer))
    starts, lows, highs, scale, logs, integers = np.array(rows).T.copy()
    known = np.isfinite(scale)
    return Parameters(
        tuple(table), starts, lows, highs, np.where(known, scale, 1.0) if known.any() else None, logs > 0, integers > 0
    )


def _loss(
    site: dict[str, Any], key: str, where: str, folder: Path, names: tuple[str, ...], timeout: float
) -> LossFunction:
    entry = site[key]
    if isinstance(entry, list) and entry and all(isinstance(part, str | int | float) for part in entry):
        program, *arguments = (str(part) for part in entry)
        found = shutil.which(folder / program if "/" in program else program)
        if found is None:
            raise InputError(
                f"{where}: the program {program!r} is missing or not executable. Put it on PATH, or write its path "
                "from the problem file's folder, such as ./simulate."
            )
        return Command((str(Path(found).absolute()), *arguments), names, str(folder), timeout)
    if isinstance(entry, str) and entry.count(":") == 1 and " " not in entry:
        function = Imported(entry, str(folder), _table(site.get("arguments", {}), f"{where}: arguments", None))
        try:
            function.find()
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{where}: {entry} can't be loaded: {type(error).__name__}: {error}. Modules are looked for beside "
                "the problem file, then among the installed ones."
            ) from None
        return function
    raise InputError(
        f'{where}: {key} must be "module:function" or a list such as ["python", "simulate.py"], not {entry!r}. '
        "No shell runs a command."
    )


def _table(entry: Any, where: str, keys: Collection[str] | None) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise InputError(f"{where} must be a table of keys and values, not {entry!r}.")
    for key in entry:
        if keys is not None and key not in keys:
            raise InputError(f"{where}: unknown key {key!r}. {suggestion(key, keys)}")
    return entry


def _flag(table: dict[str, Any], key: str, where: str) -> bool:
    if not isinstance(value := table.get(key, False), bool):
        raise InputError(f"{where}: {key} must be true or false, not {value!r}.")
    return value


def _number(table: dict[str, Any], key: str, default: float, where: str, *, positive: bool = False) -> float:
    if key not in table:
        return default
    value = table[key]
    if type(value) not in (int, float) or math.isnan(value) or (positive and not 0 < value < math.inf):
        raise InputError(f"{where}: {key} must be a {'positive, finite ' if positive else ''}number, not {value!r}.")
    return float(value)
