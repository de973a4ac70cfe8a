"""How few rounds a deployed run can take: the relative gap with the local defaults, and with so many rounds of ADMM.

    python -m experiments.deployment.few_rounds [--data FOLDER]

It runs in this process, since the engine doesn't change the models.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from experiments.common import problems
from experiments.common.datasets import Dataset, add_data_option, load
from experiments.common.exact import Objective
from fl_opzo.flower.run_config import ROUNDS

Measure = Callable[[dict[str, Any]], tuple[int, float]]  # from options to the rounds and the gap

_TABLES: tuple[tuple[str, dict[str, Any]], ...] = (
    ("Heart", {}),
    ("Student", {}),
    ("Contraception", {}),
    ("Parkinsons", {}),
    ("Heart", {"loss": "hinge"}),
    ("Student", {"batch": 8}),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="one synthetic table")
    add_data_option(parser)
    counts = (ROUNDS // 2, ROUNDS * 3 // 4, ROUNDS)
    print("| problem | λ | local default |", *(f"{count} rounds |" for count in counts))
    print("|---" * (3 + len(counts)) + "|")
    for name, lam, measure in _cases(parser.parse_args()):
        rounds, gap = measure({})
        gaps = (measure({"method": "admm", "rounds": count})[1] for count in counts)
        print(f"| {name} | {lam:g} | {gap:.0e} in {rounds} |", *(f"{one:.0e} |" for one in gaps), flush=True)


def _cases(arguments: argparse.Namespace) -> Iterator[tuple[str, float, Measure]]:
    for lam in (1.0,) if arguments.tiny else (0.1, 10.0):
        for name, options in (("Synthetic", {"budget": 2000}),) if arguments.tiny else _TABLES:
            given = options | {"lam": lam}
            dataset = load(name, arguments.data)
            yield f"{name} {options or ''}", lam, partial(_table, dataset, Objective.of(dataset, **given), given)
        for make in () if arguments.tiny else (problems.quadratic, problems.logistic, problems.max_affine):
            yield f"functions under PS: {make.__name__}", lam, partial(_functions, make(0, lam=lam))


def _table(dataset: Dataset, exact: Objective, given: dict[str, Any], more: dict[str, Any]) -> tuple[int, float]:
    run = dataset.run(**given, **more)
    return run.summary["rounds"], exact.gap(run.outcome.model.models)


def _functions(problem: problems.Problem, more: dict[str, Any]) -> tuple[int, float]:
    result = problem.minimized(3000, 0, solver="ps", **more)
    return result.rounds, problem.gap(result.models)


if __name__ == "__main__":
    main()
