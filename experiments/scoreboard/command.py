"""Run fl-opzo beside its tuned peers on every family of problems, and write one results file.

It ends with an error if a bound is broken. `experiments.scoreboard.compare` compares two results files, and
`experiments.scoreboard.pages` writes the docs' tables from docs/scoreboard.csv.
"""

import argparse
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

from experiments.common.datasets import add_data_option
from experiments.common.outcomes import Outcome
from experiments.common.showing import print_table
from experiments.scoreboard import results
from experiments.scoreboard.cases import Case, Contestant, Family, Unavailable, is_ours
from experiments.scoreboard.families import FAMILIES
from fl_opzo.tasks.base import cores


def chosen(family: Family, arguments: argparse.Namespace) -> list[Case]:
    """The cases that these options ask for, each cut down to its contestants."""

    def wanted(one: Contestant) -> bool:
        if is_ours(one.name):
            return True
        return not (arguments.no_peers or arguments.quick) and (arguments.slow_peers or not one.slow)

    cases = [family.tiny] if arguments.tiny else list(family.cases(arguments.data))
    if arguments.quick:
        cases = [case for case in cases if case.quick and not case.held_out]
    return [replace(case, contestants=[*filter(wanted, case.contestants)]) for case in cases]


def _attempt(contestant: Contestant, seed: int) -> Outcome:
    """An error becomes an infinite gap, so that one run can't cost the results of all the others."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            outcome = contestant.run(seed)
    except Unavailable:
        raise
    except Exception as error:
        return Outcome(math.inf, note=" ".join(repr(error).split())[:200])
    return replace(outcome, gap=0.0) if outcome.gap < 0 else outcome


def _runs(family: Family, case: Case, *, quick: bool) -> Iterator[dict[str, Any]]:
    """A bound is on the median over all seeds. So the quick form takes more of them while its median is above that."""
    names = {"family": family.name, "problem": case.name, "use": "publish" if case.held_out else "tune"}
    for contestant in case.contestants:
        gaps: list[float] = []
        for seed in case.seeds[: 1 if contestant.slow else None]:
            outcome = _attempt(contestant, seed)
            yield names | {"contestant": contestant.name, "seed": seed} | asdict(outcome)
            gaps.append(outcome.gap)
            if quick and len(gaps) >= case.quick and not pd.Series(gaps).median() > (contestant.bound or math.inf):
                break


def rows_of(arguments: argparse.Namespace, job: tuple[str, int]) -> list[dict[str, Any]]:
    """One case. It is given by its family and its place there, since a case can't be sent to a worker."""
    family, began = FAMILIES[job[0]], time.process_time()
    case = chosen(family, arguments)[job[1]]
    try:
        rows = list(_runs(family, case, quick=arguments.quick))
    except Unavailable as reason:
        print(f"{family.name}: {case.name}: skipped, as {reason}", file=sys.stderr, flush=True)
        return []
    print(f"{family.name}: {case.name}: {time.process_time() - began:.1f} s", file=sys.stderr, flush=True)
    return rows


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.scoreboard", description=__doc__)
    add_data_option(parser)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="some seeds of the problems to tune on, and no peers")
    size.add_argument("--tiny", action="store_true", help="one small problem of each family")
    parser.add_argument("--family", nargs="+", action="extend", choices=FAMILIES, help="only these")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--slow-peers", action="store_true", help="also PyBADS, which takes minutes for a problem")
    parser.add_argument("--workers", type=int, help="processes (default: 1, or all cores with --quick)")
    parser.add_argument("--out", type=Path, default=Path("results", "scoreboard.csv"), help="the results file")
    parser.add_argument("--update", action="store_true", help="keep that file's rows of the runs that aren't repeated")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    arguments = _parser().parse_args(argv)
    cases = {name: chosen(FAMILIES[name], arguments) for name in FAMILIES if name in (arguments.family or FAMILIES)}
    jobs = [(name, place) for name, some in cases.items() for place in range(len(some))]
    workers = min(arguments.workers or (cores() if arguments.quick else 1), len(jobs))
    if workers > 1:
        # The workers read this when they load BLAS and PyTorch, whose threads would fight for the same cores.
        with (
            mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
            ProcessPoolExecutor(workers, get_context("spawn")) as pool,
        ):
            finished = list(pool.map(partial(rows_of, arguments), jobs))
    else:
        finished = [rows_of(arguments, job) for job in jobs]
    new = results.frame(row for rows in finished for row in rows)
    keeping = arguments.update and arguments.out.exists()
    results.write(results.updated(results.read(arguments.out), new) if keeping else new, arguments.out)
    medians = new.groupby(["family", "contestant"], sort=False)["gap"].agg(["size", "median"]).reset_index()
    print_table(["family", "contestant", "runs", "median gap"], ([*row[:3], f"{row[3]:.2g}"] for row in medians.values))
    print(f"The results are in {arguments.out}.")
    if skipped := sum(not rows for rows in finished):
        print(f"{skipped} of {len(jobs)} problems were skipped.")
    if faults := [text for name, some in cases.items() for text in results.broken(FAMILIES[name], some, new)]:
        raise SystemExit("\n".join(["Bounds are broken:", *faults]))
