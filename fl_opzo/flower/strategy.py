"""OPZOSA as a Flower Strategy."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypedDict, Unpack, cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fl_opzo.arrays import Floats
from fl_opzo.errors import listing
from fl_opzo.flower import callers, privacy
from fl_opzo.flower.adapter import RunAdapter, free
from fl_opzo.flower.centres import OwnCentres
from fl_opzo.flower.log import logger
from fl_opzo.flower.nodes import Nodes
from fl_opzo.flower.plans import FromArrays, Launch, Start
from fl_opzo.flower.run_config import FromRunConfig
from fl_opzo.problem.domains import Domain
from fl_opzo.problem.penalty import Penalty
from fl_opzo.runs.results import by_parameter


class StrategyOptions(TypedDict, total=False):
    """The command line's options of the same names."""

    force: bool
    fraction_evaluate: float
    batch: int
    holdout: float
    perturb: str
    gradients: bool
    paired: bool
    noise: float
    schedule: str
    smoothing: float
    local_steps: int
    step: float


class OPZOSA(Strategy):
    """Personal models from loss values alone, for nodes that run `fl_opzo.flower.client_app`.

    It chooses its method as `minimize` does, so it may also run ADMM or another: see `method` in the summary.
    `start` takes x₀ as its `initial_arrays`, and its result holds the mean model in the same shapes. Each loss sees
    the arrays as one flat vector. Afterwards `models` holds the personal models.

    The arguments are those of `minimize`, or of `fl_opzo.torch.fit` for nodes that serve a PyTorch model, with the same
    defaults. `lam="auto"` or `lams` tune, and `lam`, `path` and `verdict` then have the outcome. `lam="learn"`
    sets `population` and `errors`. `nodes` is how many
    deployed SuperNodes to wait for, and `quorum` the share of a round's clients that must reply.
    """

    def __init__(
        self,
        lam: float | str | Sequence[float] | Mapping[str, float] | None = None,
        *,
        lams: Iterable[float] | None = None,
        budget: int | None = None,
        solver: str = "auto",
        method: str | None = None,
        domain: Domain | None = None,
        graph: str | Sequence[Sequence[Any]] | None = None,
        scale: float | Sequence[float] | None = None,
        fraction: float = 1.0,
        seed: int = 0,
        nodes: int | None = None,
        quorum: float = 0.5,
        out: str | os.PathLike[str] | None = None,
        observations: int | Sequence[int] | Mapping[str, int] | None = None,
        likelihood: bool = False,
        **more: Unpack[StrategyOptions],
    ) -> None:
        if unknown := more.keys() - StrategyOptions.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {listing(sorted(unknown))}")
        given: dict[str, Any] = {"lam": lam, "lams": lams, "budget": budget, "method": method, "seed": seed}
        given |= {"solver": solver, "fraction": fraction, "nodes": nodes, "quorum": quorum, "out": out, **more}
        given |= {"graph": graph if graph is None or isinstance(graph, str) else "edges"}
        if isinstance(lam, Mapping):
            given |= {"lam": lam.get("*"), "layer_lams": lam or None}
        if isinstance(lams, Iterator):  # it is read more than once
            given["lams"] = list(lams)
        options = {name: value for name, value in given.items() if value is not None}
        launch = FromArrays(options, domain, scale, graph, observations, likelihood)
        settings = launch.settings()
        self._launch: Launch = launch
        self._adapter: RunAdapter | None = None
        self._idle = False  # its launch had nothing left to do
        self._evaluating = True
        self.lam: float | None = settings.lam if isinstance(settings.lam, float) else None  # or once it is over
        self.path: list[dict[str, Any]] = []  # after tuning: lam, validation_score, standard_error, chosen
        self.verdict = ""
        self.population: Any = None  # once λ is learned: a DataFrame, as `minimize` returns it
        self.errors: dict[str, Floats] = {}  # and the standard errors of `models`

    @classmethod
    def from_run_config(cls, run_config: Mapping[str, Any]) -> Self:
        """For `run`: it does what `fl-opzo fit`, `tune`, `demo` or `resume` would. An empty key has its default."""
        return cls._following(FromRunConfig(run_config))

    @classmethod
    def _following(cls, launch: Launch) -> Self:
        strategy = cls()
        strategy._launch, strategy.lam = launch, None
        return strategy

    @property
    def models(self) -> Mapping[str, Floats]:
        """Each client's model so far, by name."""
        return self._adapter.models if self._adapter else {}

    @property
    def stop_reason(self) -> str:
        """Empty until the run is over."""
        return self._adapter.summary["stop_reason"] if self._adapter and self._adapter.summary else ""

    @property
    def warnings(self) -> list[str]:
        return self._adapter.warnings if self._adapter else []

    def centres(self, names: Sequence[str], models: Floats) -> Floats:
        """x̄ from the (M, n) models: one centre for all, or a row for each. Client m is pulled by λ·(x_m - centre_m).

        Override it for a robust mean or for clusters. The models are in the units that the penalty measures: a table's
        are standardized. It is called several times a round, so the same models must give the same centres.
        """
        return Penalty(np.zeros(0)).centres(models)

    def run(self, grid: Grid) -> Result:
        """Flower's loop over the hooks, for as many rounds as the run needs. Only the final models are evaluated."""
        result, config = Result(), ConfigRecord()
        if (adapter := self._open(grid, Start(result.arrays), evaluating=False)) is None:
            return result
        with adapter.saved_on_error():
            for server_round in itertools.count(1):
                messages = self.configure_train(server_round, result.arrays, config, grid)
                mean, metrics = self.aggregate_train(server_round, adapter.nodes.exchange(messages))
                if mean is not None and metrics is not None:
                    result.arrays, result.train_metrics_clientapp[server_round] = mean, metrics
                messages = self.configure_evaluate(server_round, result.arrays, config, grid)
                if metrics := self.aggregate_evaluate(server_round, adapter.nodes.exchange(messages)):
                    result.evaluate_metrics_clientapp[server_round] = metrics
                if adapter.summary:
                    break
        return result

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Meet the nodes, then spend the budget over `num_rounds` rounds. About 100 suit most problems."""
        start = Start(initial_arrays, num_rounds, timeout, train_config, evaluate_config)
        if (adapter := self._open(grid, start)) is None:
            return Result()
        with adapter.saved_on_error():
            prompt = cast(Grid, _Prompt(grid, adapter.nodes))
            return super().start(
                prompt, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
            )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Compute x̄ by `centres` and the penalty's gradient, and pose each client's subproblem.

        Calibration is no round of its own."""
        if (adapter := self._joined(server_round, arrays, config, grid)) is None:
            return []
        with adapter.saved_on_error():
            adapter.require_unchanged(server_round, arrays)
            adapter.nodes.configs.train, adapter.nodes.configs.server_round = config, server_round
            messages = adapter.pose(server_round)
        self._note_outcome(adapter)
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Take in the replies, and update the personal models. Returns x̄, their mean.

        After the last round it delivers the models and writes the results, so a wrapper needs no call of its own.
        """
        if (adapter := self._adapter) is None:
            return None, None
        with adapter.saved_on_error():
            adapter.take_in(server_round, replies, evaluating=self._evaluating)
        self._note_outcome(adapter)
        if (training := adapter.run.leading) is None:
            return None, None
        metrics = {"objective": float(training.objective), "evaluations": training.evaluations}
        return adapter.mean(training), MetricRecord(adapter.nodes.metrics[MessageType.TRAIN].taken() | metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """A share of the clients, and at the end all, are to score their own models on what they hold out."""
        if (adapter := self._adapter) is None or not self._evaluating:
            return []
        with adapter.saved_on_error():
            adapter.require_unchanged(server_round, arrays)
            adapter.nodes.configs.evaluate = config
            return adapter.evaluate()

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        """`loss` is the mean over the clients that answered. The metrics that their mods added are averaged too."""
        if (adapter := self._adapter) is None:
            return None
        if not self._evaluating:
            score = adapter.summary and adapter.summary["score"]
            if not score:
                return None
            return MetricRecord({"loss": float(score["by_row"] if score["by_client"] is None else score["by_client"])})
        with adapter.saved_on_error():
            metrics = adapter.evaluated(replies)
        self._note_outcome(adapter)
        metrics = adapter.nodes.metrics[MessageType.EVALUATE].taken() | metrics
        return MetricRecord(dict(metrics)) if metrics else None

    def summary(self) -> None:
        for name, value in self._launch.options.items():
            logger.info("\t├──> %s: %s", name, value)

    def _open(self, grid: Grid, start: Start, *, evaluating: bool = True) -> RunAdapter | None:
        privacy.refuse_wrappers(callers.strategies())
        if out := self._launch.options.get("out") or self._launch.options.get("resume"):
            free(out)
        self._adapter, self._evaluating = None, evaluating
        overridden = getattr(self.centres, "__func__", None) is not OPZOSA.centres
        opened = self._launch.open(grid, start._replace(centres=OwnCentres(self.centres) if overridden else None))
        self._adapter, self._idle = opened and RunAdapter(opened, start), opened is None
        return self._adapter

    def _joined(self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid) -> RunAdapter | None:
        """A wrapper's `start` bypasses ours, so its first round begins the run."""
        adapter = self._adapter
        if adapter is None and not self._idle:
            return self._open(grid, callers.enclosing_start(arrays, config))
        again = adapter and adapter.under_way and server_round == 1
        if adapter and again and (start := callers.enclosing_start(arrays, config)).rounds:
            return self._open(grid, start)
        return adapter

    def _note_outcome(self, adapter: RunAdapter) -> None:
        if adapter.summary:
            outcome = adapter.run.outcome
            self.lam, self.path, self.verdict = outcome.lam, outcome.path, outcome.verdict["text"]
            if outcome.population:
                self.population = by_parameter(outcome.population, outcome.columns)
                self.errors = dict(zip(adapter.run.clients, outcome.population.errors, strict=True))


class _Prompt:
    """A Grid that looks for replies more often than Flower's, whose 3 s can make a deployed node miss its next turn."""

    def __init__(self, grid: Grid, nodes: Nodes) -> None:
        self._grid, self._nodes = grid, nodes

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> Iterable[Message]:
        return list(self._nodes.exchange(messages, timeout))
