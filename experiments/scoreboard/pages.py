"""Write the tables of the README and the docs from docs/scoreboard.csv.

A page asks for a table with the line `<!-- scoreboard: NAME -->`, and all up to `<!-- end -->` is replaced.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from experiments.common.outcomes import REFERENCE_ERROR
from experiments.common.public import FAMILIAR, FURTHER, UNSEEN
from experiments.results.median_runs import FIRST_ORDER, ZERO_ORDER
from experiments.scoreboard import results
from experiments.scoreboard.cases import DEFAULTS, is_ours
from experiments.scoreboard.families import curves, paper, private, tables
from experiments.scoreboard.results import CLOSE, PUBLISHED, SHORT

Runs = pd.DataFrame
Table = list[list[str]]  # the header first

ROOT = PUBLISHED.parents[1]
REGION = re.compile(r"(<!-- scoreboard: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)

_NAMES = {"ps": "PS", "opzosa": "OPZOSA", "admm": "ADMM", "newton": "Newton"}
_RANDOM = ["random-functions", "random-tables"]


def only(runs: Runs, **wanted: str | Sequence[str]) -> Runs:
    """The runs with these values in these columns. There must be some."""
    for column, values in wanted.items():
        runs = runs[runs[column].isin([values] if isinstance(values, str) else values)]
    if runs.empty:
        raise LookupError(f"The results have no run with {wanted}.")
    return runs


def _figure(gap: float) -> str:
    if gap < REFERENCE_ERROR:
        return "<1e-6"
    return f"{gap:#.2g}".rstrip(".") if gap >= 0.01 else f"{gap:.1e}".replace("e-0", "e-")


def _star(runs: Runs) -> str:
    return "\\*" * bool(runs["warned"].mean() >= 0.5)


def _gap(runs: Runs) -> str:
    return _figure(runs["gap"].median()) + _star(runs)


def _score(form: str, runs: Runs) -> str:
    return format(runs["score"].mean(), form).replace("-", "−") + _star(runs)


def _ran(runs: Runs) -> str:
    """Each solver with its methods, the most frequent first."""
    each = [
        f"{_NAMES.get(str(solver), str(solver))}: " * bool((some != solver).any())
        + " or ".join(_NAMES.get(name, name) for name in _by_frequency(some))
        for solver, some in results.own(runs).groupby("solver")["method"]
    ]
    return "; ".join(each)


def _by_frequency(names: "pd.Series[str]") -> list[str]:
    return sorted(set(names), key=lambda name: (-(names == name).sum(), name))


def _named(runs: Runs, name: str | None = None) -> str:
    return (name or runs["problem"].iloc[0]) + "†" * bool((runs["use"] == "publish").all())


def _contest(runs: Runs, cell: Callable[[Runs], str] = _gap, budget: bool = False) -> Table:
    """A row for each problem, and a column for each contestant. `ran` is about the first contestant."""
    names = list(runs["contestant"].unique())
    table = [["problem", *["evaluations"] * budget, "ran", *names]]
    for _, some in runs.groupby("problem", sort=False):
        first, entered = only(some, contestant=names[0]), dict(iter(some.groupby("contestant")))
        cells = [cell(entered[name]) if name in entered else "" for name in names]
        table.append([_named(some), *[f"{some['evaluations'].max():,}"] * budget, _ran(first), *cells])
    return table


def _tables(runs: Runs) -> Table:
    table = [["data, loss", *tables.SETTINGS]]
    for name, options in tables.TABLES:
        title = f"{name}, {options['loss']}"
        cells = [only(runs, family="tables", problem=f"{title}, {setting}") for setting in tables.SETTINGS]
        table.append([_named(cells[0], title), *(_gap(cell.nlargest(1, "gap")) for cell in cells)])
    by_setting = runs["problem"].str.endswith
    return [*table, ["ran", *(_ran(only(runs[by_setting(setting)], family="tables")) for setting in tables.SETTINGS)]]


def _paper(runs: Runs) -> Table:
    runs = only(runs, family="paper")
    graphs = [some for _, some in runs.groupby("problem", sort=False)]
    table = [["contestant", "ran", "values or gradients", *map(_named, graphs)]]
    for name, some in runs.groupby("contestant", sort=False):
        gaps = (_gap(only(graph, contestant=str(name))) for graph in graphs)
        table.append([str(name), _ran(some), f"{some['evaluations'].max():,}", *gaps])
    return table


def _private(runs: Runs) -> Table:
    runs = only(runs, family="private")
    return _contest(runs[runs["problem"].str.endswith("ε = 1")], partial(_score, "#.4g"))


def _thousands(runs: Runs) -> Table:
    runs = only(runs, family="noisy")
    contested = only(runs, contestant=DEFAULTS)["problem"].tolist()
    return _contest(only(runs, problem=contested).sort_values("contestant", key=lambda c: c != DEFAULTS, kind="stable"))


def _warnings(runs: Runs) -> Table:
    table = [["problems", "runs", f"gap above {SHORT}", "of those, unwarned", f"gap below {CLOSE}", "of those, warned"]]
    for (family, problem), some in only(runs, family=_RANDOM).dropna(subset="gap").groupby(["family", "problem"]):
        short, close = (some["gap"] > SHORT).sum(), (some["gap"] < CLOSE).sum()
        counts = len(some), short, results.silent_shortfalls(some), close, results.false_alarms(some)
        table.append([_named(some, f"{problem} {str(family).removeprefix('random-')}"), *map(str, counts)])
    return table


def _medians(runs: Runs, column: str = "gap") -> Runs:
    """By problem and contestant: the median gap, or the mean score."""
    table = runs.pivot_table(column, "problem", "contestant", "median" if column == "gap" else "mean")
    return table.clip(lower=REFERENCE_ERROR) if column == "gap" else table


def _peers(table: Runs) -> Runs:
    return table[[name for name in table.columns if not is_ours(name)]]


def _span(values: "pd.Series[float]", form: str) -> str:
    low, high = (format(end, form).replace("-", "−") for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _curves(runs: Runs) -> Table:
    scores = _medians(only(runs, family="curves"), "score")
    later = [name for name in scores.index if name.endswith(curves.LATER)]
    groups = {"first": [*FAMILIAR], "further": [*FURTHER], "unseen†": [*UNSEEN], "latest rows": later}
    table = [["tables", "ahead of boosting", "without curves", "against boosting", "against straight models"]]
    table[0] += ["coverage", "time over a straight fit's"]
    for title, names in groups.items():
        some = scores.loc[names]
        boosted, straight = (some[curves.CURVES] / some[peer] - 1 for peer in (curves.BOOSTING, DEFAULTS))
        ahead = [str((some[ours] < some[curves.BOOSTING]).sum()) for ours in (curves.CURVES, DEFAULTS)]
        spans = [f"{one.median():+.1%} ({_span(one, '+.1%')})".replace("-", "−") for one in (boosted, straight)]
        covered = f"{some[curves.COVERAGE].mean():.0%} ({_span(some[curves.COVERAGE], '.0%')})"
        table.append([f"{len(some)} {title}", *ahead, *spans, covered, _span(some[curves.TIME], ".1f")])
    return table


def _headline(runs: Runs) -> Table:
    table = [["problem", "result", "solver: method"]]

    def add(title: str, anchor: str, some: Runs, text: str, contestant: str = DEFAULTS) -> None:
        table.append([f"[{title}](docs/results.md#{anchor})", text, _ran(only(some, contestant=contestant))])

    scores = _medians(some := only(runs, family="curves", problem=[*FAMILIAR, *FURTHER, *UNSEEN]), "score")
    ahead = scores[curves.CURVES] < scores[curves.BOOSTING]
    text = f"ahead of boosting on the pooled rows on {ahead.sum()} of {len(ahead)} tables"
    text += f", and on {ahead[[*UNSEEN]].sum()} of the {len(UNSEEN)} that nothing was tuned on"
    add("`--curves` on public tables", "curves", some, text, curves.CURVES)

    some = only(runs, family="tables")
    batches = some["problem"].str.contains("batches")
    worst = [_figure(part["gap"].max()) for part in (some[~batches], some[batches])]
    text = f"a gap of at most {worst[0]}; at most {worst[1]} when each evaluation sees a fresh batch of 32 rows"
    add("Public tables, λ from 0 to `inf`", "accuracy-on-tables", some, text)

    scores = _medians(some := only(runs, family="tuning"), "score")
    excess = _span(scores[DEFAULTS] / _peers(scores).min(axis=1) - 1, "+.1%")
    text = f"held-out error {excess} against the better of an exact solver and a random-intercept model"
    add("`tune` on public tables", "tuning", some, text)

    gaps = _medians(some := only(runs, family=["curve-fits", "coco"]))
    lead = _peers(gaps).min(axis=1) / gaps[DEFAULTS]
    text = f"closer than tuned COBYQA and CMA-ES on {(lead > 1).sum()} of {len(lead)} problems"
    text += f", by a factor of {lead.min():.1f} at the least and {lead.median():.0f} in the median"
    add("Curve fits and COCO's functions", "few-evaluations", some, text)

    some = only(runs, family="private")
    scores = some[some["problem"].str.endswith("ε = 1")].pivot_table("score", "problem", "contestant")
    kept = _span(scores[private.KEPT] / scores[private.OPEN] - 1, "+.1%")
    released = _span(scores[DEFAULTS] / scores[private.PEER] - 1, "+.0%")
    text = f"kept models' error {kept} against no privacy; released ones' {released} against tuned DP-SGD"
    add("Private runs at ε = 1", "private-runs", some, text)

    scores = _medians(some := only(runs, family="networks"), "score")
    leads = [_span(scores[DEFAULTS] - scores[peer], "+.1f") for peer in ("backpropagation", "MeZO")]
    text = f"{leads[0]} points of accuracy against backpropagation, and {leads[1]} against tuned MeZO"
    add("Small PyTorch models", "pytorch-models", some, text)

    gaps = _medians(some := only(runs, family="paper"))
    lead = gaps[[FIRST_ORDER, ZERO_ORDER]].min(axis=1) / gaps[paper.OPZOSA]
    text = f"a gap {_span(lead, '.0f')} times smaller than tuned mirror descent's after 300 rounds"
    add("The paper's problem, by its method", "the-papers-experiment", some, text, paper.OPZOSA)
    text = f"a gap of at most {_figure(gaps[DEFAULTS].max())} after as many rounds"
    add("The same, with the defaults", "the-papers-experiment", some, text)

    scores = _medians(some := only(runs, family="control"), "score")
    level = (scores[DEFAULTS] >= scores[["ARS", "CMA-ES"]].max(axis=1)).sum()
    text = f"level with tuned ARS and CMA-ES, or ahead, on {level} of {len(scores)} tasks"
    add("Control tasks", "control-tasks", some, text)

    some = only(runs, family=_RANDOM, use="publish").dropna(subset="gap")
    short = (some["gap"] > SHORT).sum()
    text = f"{short} of {len(some)} end with a gap above {SHORT}, and {short - results.silent_shortfalls(some)} say so"
    add("Random problems, many on too small a budget", "how-far-to-trust-the-warning", some, text)
    return table


TABLES: dict[str, Callable[[Runs], Table]] = {
    "headline": _headline,
    "tables": _tables,
    "curves": _curves,
    "tuning": lambda runs: _contest(only(runs, family="tuning"), partial(_score, "#.4g")),
    "learned-noisy": lambda runs: _contest(
        only(runs, family="learned-noisy"), lambda some: _figure(some["gap"].mean())
    ),
    "learned-intervals": lambda runs: _contest(
        only(runs, family="learned-intervals"), lambda one: f"{one['score'].mean():.1%}"
    ),
    "lme4": lambda runs: _contest(only(runs, family="lme4"), partial(_score, ".2f")),
    "noises": lambda runs: _contest(only(runs, family="noises"), lambda one: f"{one['score'].mean():.1%}"),
    "private": _private,
    "few-evaluations": lambda runs: _contest(only(runs, family=["curve-fits", "coco"]), budget=True),
    "thousands": _thousands,
    "many-parameters": lambda runs: _contest(only(runs, family="many-parameters"), budget=True),
    "networks": lambda runs: _contest(only(runs, family="networks"), partial(_score, ".1f")),
    "one-point": lambda runs: _contest(only(runs, family="one-point"), partial(_score, ".1f"), budget=True),
    "control": lambda runs: _contest(only(runs, family="control"), partial(_score, ".0f"), budget=True),
    "warnings": _warnings,
    "paper": _paper,
}


def rewritten(page: str, runs: Runs) -> str:
    def region(found: re.Match[str]) -> str:
        header, *rows = TABLES[found[2]](runs)
        lines = (f"|{'|'.join(row)}|\n" for row in (header, ["-"] * len(header), *rows))
        return f"{found[1]}{''.join(lines)}{found[3]}"

    return REGION.sub(region, page)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    runs = results.read(PUBLISHED)
    for page in pages():
        before = page.read_text(encoding="utf-8")
        if (after := rewritten(before, runs)) != before:
            page.write_text(after, encoding="utf-8")
            print(f"Rewrote {page.relative_to(ROOT)}.")


if __name__ == "__main__":
    main()
