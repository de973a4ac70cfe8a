"""The options of a model and of a run, and the checks between them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from fl_opzo.errors import InputError, brief, suggestion
from fl_opzo.settings.columns import Declared, declared_columns
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.declare import choice, declared, number, option, positive, switch, text, texts, whole

G = TypeVar("G")
Centres = Callable[[Sequence[str], Any], Any]  # from the clients' names and their models

NUMBER, COUNT, TWO_CLASSES, CLASSES = "number", "count", "two classes", "classes"
# What each table loss predicts. The formulas are in tasks/tables/losses.py.
LOSSES = {
    "squared": NUMBER,
    "absolute": NUMBER,
    "quantile": NUMBER,
    "logistic": TWO_CLASSES,
    "hinge": TWO_CLASSES,
    "softmax": CLASSES,
    "poisson": COUNT,
}


@dataclass(frozen=True)
class MethodTraits:
    graphs: bool = True  # it can take a graph's penalty, or a Strategy's own centres
    personal: bool = True  # it can take a finite λ
    shared: bool = True  # it can take λ = inf, or hand it over
    baseline: bool = False  # on tables and functions it takes steps of one fixed length
    modules_only: bool = False  # it takes the usual steps of a PyTorch model, and no others
    one_step: bool = False  # in a round
    cohorts: bool = True  # a client needs no more than its model between its turns
    printed: bool = False  # the paper's theorem gives its sequences


METHODS = {
    "opzosa": MethodTraits(printed=True),
    "admm": MethodTraits(graphs=False, cohorts=False),
    "mirror-descent": MethodTraits(shared=False, baseline=True, one_step=True, cohorts=False),
    "fedzo": MethodTraits(graphs=False, personal=False, baseline=True),
    "fedavg": MethodTraits(graphs=False, personal=False, baseline=True, modules_only=True),
    "ditto": MethodTraits(graphs=False, shared=False, baseline=True, modules_only=True),
}
USUAL_METHOD = "opzosa"
PS, SURROGATE = "ps", "surrogate"
GRAPH_SHAPES = ("star", "complete", "chain", "cycle")
AUTO, LEARN = "auto", "learn"

NO_PRIVATE_FUNCTIONS = "A black box can't be private: it has no rows whose part in its value could be bounded."
NO_PRIVATE_MODULES = "A PyTorch model can't be private here: only a table's rows pass the gate that adds the noise."

# Options that say where a run takes place. They don't change its models, and may differ when it is resumed.
PLACEMENT = ("engine", "workers", "ray-address", "nodes", "round-timeout", "quorum")

_share = number("a share above 0 and at most 1", lambda x: 0 < x <= 1)
_not_negative = number("a finite number from 0 up", lambda x: 0 <= x < math.inf)


USUAL_DELTA = 1e-5
_STEPS = ("noise", "paired", "smoothing", "local-steps", "step", "local")
ONLY_FOR_MODULES = ("layer-lams", "perturb", "gradients")
FOR_MODULES: dict[str, Any] = {"budget": 2000, "batch": 16, "paired": True}  # the defaults with --task
MOST_RIDGE = 0.001  # of the default. Stored configs may name it, also those of private runs.
MODULES_LAM = 0.03
# Evaluations that a budget has room for, if it follows from the steps
_MOST_FOR_A_STEP, _BESIDE_THE_STEPS, _BESIDE_THE_ROUNDS = 4, 8, 400
_TURN, _MOST_USUAL_ROUNDS = 40, 500  # of a module whose clients take turns: passes, and rounds


def _lam(value: object) -> float:
    lam = number("a number from 0 to inf", lambda x: x >= 0)(value)
    return lam if lam <= 1e100 else math.inf  # products with it would overflow


def _lam_or_word(value: Any) -> float | str | tuple[float, ...]:
    if isinstance(value, str) and value.lower() in (AUTO, LEARN):
        return value.lower()
    listed = isinstance(value, str | Sequence) or getattr(value, "ndim", 0) == 1
    try:
        lams = tuple(map(_lam, texts(value) if isinstance(value, str) else value if listed else [value]))
    except ValueError:
        lams = ()
    if not lams:
        raise ValueError("a number from 0 to inf, one for each parameter, or learn")
    return lams if len(lams) > 1 else lams[0]


def _lams(value: object) -> tuple[float, ...]:
    try:
        lams = sorted({_lam(part) for part in texts(value)})
    except ValueError:
        lams = []
    if not lams:
        raise ValueError("a comma-separated list of numbers from 0 to inf, such as 0,0.1,1,inf")
    return tuple(lams)


def layer_lams_of(entries: Iterable[str]) -> tuple[tuple[str, float], ...]:
    return tuple((glob.strip(), _lam(lam)) for glob, _, lam in (entry.rpartition("=") for entry in entries))


def _layer_lams(value: object) -> tuple[str, ...]:
    entries = [f"{glob}={lam}" for glob, lam in value.items()] if isinstance(value, Mapping) else texts(value)
    try:
        pairs = layer_lams_of(entries)
    except ValueError:
        pairs = ()
    if not pairs or not all(glob for glob, _ in pairs):
        raise ValueError("globs over parameter names, each with a number from 0 to inf, such as head.*=0.01,*=inf")
    return tuple(f"{glob}={lam}" for glob, lam in pairs)


def _function(value: object) -> str:
    if not isinstance(value, str) or not all(value.partition(":")):
        raise ValueError("a function's name as module:function, such as clients.digits:task")
    return value


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    loss: str | None = option(None, choice(*LOSSES), "NAME", f"{', '.join(LOSSES)} (default: from the target)")
    quantile: float = option(
        0.5, number("a share between 0 and 1", lambda x: 0 < x < 1), "Q", "the quantile of --loss quantile"
    )
    lam: float | str | tuple[float, ...] | None = option(
        None,
        _lam_or_word,
        "X",
        "λ, from 0 (alone) to inf (one shared model); X,Y,… for each parameter; learn; or auto to tune",
    )
    lams: tuple[float, ...] = option((), _lams, "X,Y", "the λs to try when tuning")
    lam_intercept: float | None = option(None, _lam, "X", "the intercept's own λ (default: --lam; tuning searches it)")
    layer_lams: tuple[str, ...] = option(
        (), _layer_lams, "GLOB=X,…", "with --task: λs by parameter name, first match first; --lam has the rest"
    )
    curves: bool = option(False, switch, "", "learn a curve for each column of numbers, and products of pairs")
    ridge: float | None = option(None, _not_negative, "X", "the weight of ½‖x‖² in each loss (default: small)")
    weight: str | None = option(
        None, choice("clients", "rows"), "clients|rows", "what counts equally (default: rows unless λ is given)"
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    problem: str | None = option(None, text, "FILE.toml", "losses that are functions or programs, in place of DATA")
    task: str | None = option(
        None, _function, "MODULE:FUNCTION", "a PyTorch model and its clients' data sets, in place of DATA"
    )
    perturb: str = option(
        AUTO, choice(AUTO, "outputs", "weights"), "auto|outputs|weights", "with --task: what the probes change"
    )
    gradients: bool = option(
        False, switch, "", "with --task: the reference, which backpropagates; a step is two passes"
    )
    paired: bool = option(
        False, switch, "", "compared calls share their batch, and functions take its seed (default: only with --task)"
    )
    noise: float = option(0.0, _not_negative, "SIGMA", "add Gaussian noise to every value that the optimizer sees")
    budget: int = option(20_000, whole(1), "N", "evaluations for each client and each model, calibration included")
    rounds: int | None = option(None, whole(1), "N", "training rounds in all (default: from λ, curvature and budget)")
    warm_start: bool = option(False, switch, "", "for a table at a given λ: begin where Newton's steps end")
    batch: int | None = option(None, whole(1), "N", "rows drawn afresh for each evaluation (default: all rows)")
    solver: str = option(
        AUTO, choice(AUTO, PS, SURROGATE), "NAME", "ps, or surrogate for few, expensive evaluations; auto chooses"
    )
    method: str | None = option(
        None, choice(*METHODS), "NAME", f"{', '.join(METHODS)}; implies --solver ps (default: chosen for the problem)"
    )
    schedule: str = option(AUTO, choice(AUTO, "paper"), "auto|paper", "paper is the theorem's sequences, unchanged")
    smoothing: float | None = option(None, positive, "R", "the probes' radius r (default: measured)")
    local_steps: int | None = option(None, whole(1), "T", "steps a round; with --rounds, the budget follows from them")
    step: float | None = option(None, positive, "X", "the local steps' size (default: measured)")
    local: str | None = option(None, _function, "MODULE:FUNCTION", "your own function for a client's work in a round")
    graph: str | None = option(
        None, text, "SHAPE|FILE", f"{', '.join(GRAPH_SHAPES)} or an edge list (default: the centralized penalty)"
    )
    fraction: float = option(1.0, _share, "SHARE", "the share of clients that take part in a round")
    fraction_evaluate: float | None = option(
        None,
        number("a share from 0 to 1", lambda x: 0 <= x <= 1),
        "SHARE",
        "the share of clients that are scored in a round before the last (default: --fraction)",
    )
    seed: int = option(0, whole(0), "N", "settles the split and every random draw")
    engine: str = option("local", choice("local", "ray"), "local|ray", "this process, or Flower's Simulation Engine")
    workers: int | None = option(
        None, whole(1), "N", "clients that work side by side (default: every core for tables, 1 for --problem)"
    )
    ray_address: str | None = option(None, text, "HOST:PORT", "a Ray cluster to run on; implies --engine ray")
    nodes: int | None = option(None, whole(1), "N", "deployed SuperNodes to wait for (default: those connected)")
    round_timeout: float | None = option(
        None, positive, "SECONDS", "how long Flower waits for a round's replies (default: 3600 for deployed nodes)"
    )
    quorum: float = option(0.5, _share, "SHARE", "the share of a round's clients that must reply")
    out: str | None = option(None, text, "RUN", "the run folder to create")
    force: bool = option(False, switch, "", "replace an existing run, once the new one has succeeded")


@dataclass(frozen=True, kw_only=True)
class PrivacyOptions:
    columns: Declared | None = option(  # noqa: RUF009 - it makes a field, whose default is None
        None, declared_columns, "FILE.toml", "each column's bounds or labels, as public knowledge; no others are read"
    )
    epsilon: float | None = option(
        None,
        number("a number from 0.001 to 1000", lambda x: 1e-3 <= x <= 1e3),
        "X",
        "make all that leaves a site differentially private for each row; needs --columns",
    )
    delta: float | None = option(
        None,
        number("a number from 1e-15 to 0.1", lambda x: 1e-15 <= x <= 0.1),
        "X",
        f"the δ of --epsilon (default: {USUAL_DELTA:g})",
    )
    keep: str | None = option(
        None, text, "FOLDER", "with --epsilon: the better models that the sites keep, which aren't private"
    )
    noise_seed: int | None = option(
        None, whole(0), "N", "with --epsilon: repeatable noise, for studies. The run is then not private."
    )


FOR_TABLES = (
    *declared(DataOptions),
    *declared(PrivacyOptions),
    "loss",
    "quantile",
    "lam-intercept",
    "curves",
    "ridge",
    "warm-start",
    "weight",
    "batch",
)


@dataclass(frozen=True, kw_only=True)
class Settings(PrivacyOptions, RunOptions, ModelOptions, DataOptions):
    data: tuple[str, ...] = option((), texts, "DATA", "files or a folder")
    # No options: a Strategy sets them.
    centres: Centres | None = None  # its override of the mean
    deployed: bool = False  # its rounds take seconds, and the user left their number open
    open_lam: bool = False  # none was given for a table, so the best way that there is finds one
    fitted: bool = (
        False  # the budget wasn't given, and follows from the share of clients in a round, or from the curves
    )

    @property
    def tuning(self) -> bool:
        return self.lam == AUTO or (self.lam is None and bool(self.lams))

    @property
    def learning(self) -> bool:
        return self.lam == LEARN

    @property
    def each_lam(self) -> tuple[float, ...]:
        """Empty unless one was given for each parameter."""
        return self.lam if isinstance(self.lam, tuple) else ()

    @property
    def traits(self) -> MethodTraits:
        return METHODS[self.method or USUAL_METHOD]

    @property
    def asks_for_ps(self) -> bool:
        """By its name, or by naming a part of it."""
        return self.solver == PS or self.method is not None or self.schedule != AUTO or self.sets_steps

    @property
    def sets_steps(self) -> bool:
        return bool(self.smoothing or self.local_steps or self.step or self.local)

    @property
    def probes_weights(self) -> bool:
        """Its steps see a module as a function of one vector."""
        return bool(self.local) or self.schedule != AUTO or (self.traits.baseline and not self.traits.modules_only)

    @property
    def in_cohorts(self) -> bool:
        """Whether a module's server needs to hold only a round's clients."""
        return self.fraction < 1 and self.traits.cohorts and self.schedule == AUTO and not (self.graph or self.centres)

    @property
    def scored_share(self) -> float:
        """Of the clients, in a round before the last."""
        return self.fraction if self.fraction_evaluate is None else self.fraction_evaluate

    @property
    def fixed_lam(self) -> float:
        """λ, when one number was given."""
        assert isinstance(self.lam, float)
        return self.lam

    @property
    def foreign(self) -> tuple[str, ...]:
        """The options of other tasks than this one."""
        if self.task:
            return tuple(name for name in FOR_TABLES if name not in ("holdout", "batch"))
        return (*ONLY_FOR_MODULES, *(FOR_TABLES if self.target is None else ()))

    def checked(self) -> Self:
        """These settings with the defaults that depend on others filled in, unless some contradict each other."""
        lam = AUTO if self.tuning else self.lam
        as_printed = self.traits.baseline or self.schedule != AUTO
        if open_lam := self.open_lam or bool(
            lam is None and self.target and not (self.epsilon or self.task or self.problem or as_printed)
        ):
            unlearned = self.graph or self.centres or self.noise or self.local or self.lam_intercept is not None
            lam = AUTO if unlearned else LEARN
        elif lam is None:
            lam = LEARN if self.epsilon else math.inf if not self.traits.personal else MODULES_LAM if self.task else 1.0
        settled = replace(
            self,
            lam=lam,
            open_lam=open_lam,
            lams=self.lams if self.tuning else (),
            weight=self.weight
            or (None if self.problem or self.task else "rows" if isinstance(lam, str) or self.epsilon else "clients"),
            delta=self.delta or (USUAL_DELTA if self.epsilon else None),
            engine="ray" if self.ray_address else self.engine,
        )
        for contradiction, message in (*_against_privacy(settled), *_contradictions(settled)):
            if contradiction:
                raise InputError(message)
        return settled


def _against_privacy(s: Settings) -> list[tuple[object, str]]:
    if not s.epsilon:
        return [(s.delta or s.keep or s.noise_seed is not None, "--delta, --keep and --noise-seed need --epsilon.")]
    given, usual = values_of(s), values_of(Settings(weight="rows"))
    unused = [
        name
        for name in (
            "batch",
            "fraction",
            "fraction-evaluate",
            "graph",
            "method",
            "schedule",
            "ridge",
            "weight",
            *_STEPS,
        )
        if given.get(name) != usual.get(name) and (name, given.get(name)) != ("ridge", MOST_RIDGE)
    ]
    kept, run = (Path(folder or "").resolve() for folder in (s.keep, s.out))
    return [
        (s.problem, NO_PRIVATE_FUNCTIONS),
        (s.task, NO_PRIVATE_MODULES),
        (s.tuning, "Tuning can't be private: every candidate would spend ε again. Use fit, which learns λ at no cost."),
        (
            not s.columns,
            "--epsilon needs --columns, since bounds and labels that are read off the rows give them away.",
        ),
        (
            s.curves,
            "--curves can't be private: choosing among the terms and measuring their curvature would spend most of ε. "
            "Leave it out, or declare a column that bends in bands, as levels.",
        ),
        (s.time, "--time can't be private: whether a row is among the latest depends on the others. Leave it out."),
        (unused, f"--{''.join(unused[:1])} doesn't work with --epsilon, whose steps are its own. Leave it out."),
        (s.centres, "A private run learns its own mean. Don't override centres."),
        (
            s.keep and s.out and kept.is_relative_to(run),
            "--keep holds models that aren't private. Name a folder outside --out.",
        ),
    ]


def _contradictions(s: Settings) -> list[tuple[object, str]]:
    lams = [lam for lam in (s.lam, s.lam_intercept, *s.lams, *s.each_lam) if isinstance(lam, float)]
    method, name = s.traits, s.method or USUAL_METHOD
    infinite, paper, baseline = math.inf in lams, s.schedule == "paper", method.baseline
    given, usual = values_of(s), values_of(Settings())
    changed = [name for name in FOR_TABLES if given.get(name) != usual.get(name)]
    foreign = [name for name in s.foreign if given.get(name) != usual.get(name)]
    return [
        (s.data and s.problem, "Give DATA or --problem, not both."),
        (s.task and (s.data or s.problem), "--task takes the place of DATA and --problem. Give one of the three."),
        (s.task and s.learning, "λ can't be learned for a PyTorch model: it has too many parameters. Use tune."),
        (s.task and s.each_lam, "A PyTorch model has one λ for each layer, not each parameter. Use --layer-lams."),
        (s.learning and s.graph, "λ can't be learned on a graph, whose clients have no common mean. Use tune."),
        (s.learning and s.centres, "λ can't be learned around a Strategy's own centres. Give one, or tune."),
        (s.learning and (paper or baseline), "A learned λ needs --schedule auto, and no baseline as its --method."),
        (
            s.lam_intercept is not None and (s.learning or s.each_lam),
            "The intercept has its own λ already, so leave --lam-intercept out.",
        ),
        (s.task and s.solver == SURROGATE, "The surrogate solver can't train a module. Leave --solver out."),
        (s.task and foreign, f"--{''.join(foreign[:1])} doesn't work with --task. Leave it out."),
        (
            s.probes_weights and (s.gradients or s.perturb == "outputs"),
            f"{'--local' if s.local else '--schedule paper' if paper else name} perturbs weights. For gradients or "
            "outputs, leave it out, or use --method fedavg.",
        ),
        (method.modules_only and not s.task, f"{name} is a baseline for PyTorch models. Use fedzo, or give a --task."),
        (s.gradients and s.smoothing, "--gradients perturbs nothing. Leave --smoothing out."),
        (
            s.local and (paper or s.smoothing or s.step),
            "--local takes its own steps. Leave --schedule, --smoothing and --step out.",
        ),
        (s.learning and (s.noise or s.local), "A learned λ can't take --noise or --local. Give a λ, or tune."),
        (s.curves and s.noise, "--curves are learned from rows' own losses, which --noise can't reach. Leave one out."),
        (s.curves and s.each_lam, "With --curves the parameters aren't known beforehand. Give one λ, or none."),
        (s.gradients and s.perturb != AUTO, "--gradients perturbs nothing. Leave --perturb out."),
        (
            not s.task and (s.layer_lams or s.perturb != AUTO or s.gradients),
            "--layer-lams, --perturb and --gradients need --task.",
        ),
        (
            s.solver == SURROGATE and (s.data or s.task),
            "The surrogate solver is for functions and programs. Leave --solver out.",
        ),
        (
            s.solver == SURROGATE and s.asks_for_ps,
            "--method, --schedule and the local steps' options belong to --solver ps. Leave one out.",
        ),
        (s.graph and not method.graphs, f"--graph doesn't work with {s.method}. Use --method opzosa."),
        (s.graph and infinite, "--graph needs a finite λ. For one shared model, leave --graph out."),
        (s.centres and s.graph, "A graph has no centres. Leave it out, or don't override centres."),
        (s.centres and not method.graphs, f"{s.method} can't follow a Strategy's own centres. Leave the method out."),
        (
            s.centres and infinite and not s.layer_lams,
            "A Strategy's own centres need a finite λ. For one shared model, don't override centres.",
        ),
        (s.tuning and baseline, "Tuning needs the method opzosa or admm. Fit a baseline once for each λ."),
        (paper and not method.printed, "--schedule paper is OPZOSA's. Leave --method out."),
        (paper and s.step, "The paper's step sizes follow from λ. Leave out --step, or --schedule paper."),
        (
            paper and not s.tuning and (infinite or 0.0 in lams),
            "--schedule paper needs a λ above 0 and below inf, since its steps follow from 1/λ. Use --schedule auto.",
        ),
        (infinite and not method.shared, f"{s.method} needs a finite λ. Use fedzo or admm for inf."),
        (method.one_step and (s.local_steps or 1) > 1, f"{s.method} takes one step a round."),
        (s.quantile != 0.5 and s.loss != "quantile", "--quantile needs --loss quantile."),
        (s.exposure and not s.problem and LOSSES.get(s.loss or "") != COUNT, "--exposure needs --loss poisson."),
        (s.problem and changed, f"--{''.join(changed[:1])} is for tables only. Leave it out with --problem."),
        (any(name.endswith(".toml") for name in s.data), "A problem file needs --problem, and a config file --config."),
        ((s.batch or 0) > 10**7, "--batch must be at most 10,000,000. Leave it out to use all rows."),
    ]


def parse(group: type[G], values: Mapping[str, Any], *, source: str = "", prefix: str = "--") -> G:
    """A group's options from their long names. None leaves the default. `source` is the file that held them."""
    options, parsed = declared(group), {}
    where = f"{source}: " if source else ""
    for key, value in values.items():
        name = key.replace("_", "-")
        if name not in options:
            raise InputError(f"{where}there is no option {key!r}. {suggestion(name, options)}")
        if value is None or (isinstance(value, list | tuple) and not value and name != "lams"):
            continue
        try:
            parsed[name.replace("-", "_")] = options[name].parse(value)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{where}{'' if source else prefix}{key} must be {error}, not {brief(value)}.") from None
    return group(**parsed)


def settings_of(given: Mapping[str, Any], usual: Mapping[str, Any] = {}, *, prefix: str = "--") -> Settings:
    """Checked settings from the options that were given, over the task's `usual` ones."""
    given = {name: value for name, value in given.items() if value is not None}
    settings = parse(Settings, {**usual, **given}, prefix=prefix)
    if settings.local_steps and settings.rounds and "budget" not in given:
        settings = replace(settings, budget=_budget_for(settings, settings.rounds, settings.local_steps))
    elif settings.task and settings.fraction < 1 and "budget" not in given:
        settings = _for_turns(settings)
    elif settings.curves and "budget" not in given:
        settings = replace(settings, fitted=True)
    return settings.checked()


def _for_turns(s: Settings) -> Settings:
    """A module's usual budget is that of a client who takes part in every round. One with few turns needs less."""
    rounds = s.rounds or (_MOST_USUAL_ROUNDS if s.budget / _TURN / s.fraction > _MOST_USUAL_ROUNDS else None)
    if rounds is None:
        return s
    turn = max(_TURN, s.budget // rounds, _MOST_FOR_A_STEP * (s.local_steps or 0) + _BESIDE_THE_STEPS)
    return replace(s, rounds=rounds, budget=min(s.budget, math.ceil(rounds * s.fraction) * turn + _TURN), fitted=True)


def _budget_for(s: Settings, rounds: int, steps: int) -> int:
    """A bound, with room for calibration and checks. The paper's step takes two evaluations, and ours may take more."""
    models = 2 if s.method == "ditto" else 1
    return models * rounds * (_MOST_FOR_A_STEP * steps + _BESIDE_THE_STEPS) + _BESIDE_THE_ROUNDS


def values_of(options: object, group: type | None = None) -> dict[str, Any]:
    """The inverse of `parse`: every option that is set, as a TOML value."""
    values = {name: getattr(options, name.replace("-", "_")) for name in declared(group or type(options))}
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values.items()
        if value is not None and value != ()
    }
