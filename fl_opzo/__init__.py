"""Personalized federated learning for losses that can only be evaluated, with noise.

The names in `__all__`, and those of `fl_opzo.flower`, are the whole public surface. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fl_opzo.api.estimators import PersonalizedClassifier, PersonalizedRegressor
    from fl_opzo.api.functions import minimize, tune
    from fl_opzo.api.results import Result
    from fl_opzo.api.study import Study
    from fl_opzo.problem.domains import Ball, Box, Simplex
    from fl_opzo.solvers.own import LocalProblem

__all__ = [
    "Ball",
    "Box",
    "LocalProblem",
    "PersonalizedClassifier",
    "PersonalizedRegressor",
    "Result",
    "Simplex",
    "Study",
    "minimize",
    "tune",
]


_MODULES = {
    **dict.fromkeys(("Ball", "Box", "Simplex"), "problem.domains"),
    **dict.fromkeys(("Result", "minimize", "tune"), "api.functions"),
    **dict.fromkeys(("PersonalizedClassifier", "PersonalizedRegressor"), "api.estimators"),
    "LocalProblem": "solvers.own",
    "Study": "api.study",
}


def __getattr__(name: str) -> Any:
    """Each is imported at first use, so that the command line starts at once."""
    if name == "flower":
        return import_module(f"{__name__}.flower")
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
