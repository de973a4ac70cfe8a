"""The promise that a run which fell short says so, on random problems with exact optima and default options."""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from experiments.common.showing import print_table
from experiments.promise import familiar_functions, familiar_tables, unseen_functions, unseen_tables
from experiments.promise.endings import Ending, report
from experiments.promise.functions import Functions
from experiments.promise.tables import Tables

FIRST_SEED = 900_000
GENERATORS: dict[str, dict[str, Functions | Tables]] = {
    "unseen": {"functions": unseen_functions.FUNCTIONS, "tables": unseen_tables.TABLES},
    "familiar": {"functions": familiar_functions.FUNCTIONS, "tables": familiar_tables.TABLES},
}


def _attempt(generator: str, tiny: bool, run: tuple[int, str]) -> Ending | str:
    """The ending, or the reason that there is none. It takes names, since a generator can't be sent to a worker."""
    seed, kind = run
    problems = GENERATORS[generator][kind]
    try:
        ending = problems.ending(seed, 500) if tiny else problems.ending(seed)
    except (ValueError, RuntimeError) as error:
        return " ".join(repr(error).split())
    return f"no gap: {ending.setting}" if math.isnan(ending.gap) else ending


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--generator", choices=GENERATORS, default="unseen", help="defaults were tuned on the familiar one alone"
    )
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--functions", type=int, default=200, help="black-box problems, of a few seconds each")
    parser.add_argument("--tables", type=int, default=200, help="tables, of about a second each")
    parser.add_argument("--workers", type=int, default=1, help="processes; the results don't depend on it")
    parser.add_argument("--tiny", action="store_true", help="one problem of each kind, on a small budget")
    arguments = parser.parse_args()
    first, counts = (0, (1, 1)) if arguments.tiny else (arguments.first_seed, (arguments.functions, arguments.tables))
    runs = [
        (seed, kind)
        for kind, count in zip(("functions", "tables"), counts, strict=True)
        for seed in range(first, first + count)
    ]
    attempt = partial(_attempt, arguments.generator, arguments.tiny)
    if arguments.workers > 1:
        with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
            outcomes = list(pool.map(attempt, runs))
    else:
        outcomes = list(map(attempt, runs))
    report([one for one in outcomes if isinstance(one, Ending)])
    if omitted := [[*name, one] for name, one in zip(runs, outcomes, strict=True) if isinstance(one, str)]:
        print_table(["seed", "problems", "not counted"], omitted)
    if omitted and arguments.tiny:
        raise SystemExit(1)


if __name__ == "__main__":
    main()
