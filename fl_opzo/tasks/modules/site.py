"""A site whose clients share one module, and each have a data set."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch

from fl_opzo.arrays import Floats, Words
from fl_opzo.draws import BATCHES, DIRECTIONS, streams
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.names import in_order, random_keys
from fl_opzo.problem.problem import require_room
from fl_opzo.solvers import SOLVERS
from fl_opzo.solvers.base import Found
from fl_opzo.solvers.messages import Calibrate, Check, Reply, Request, Score, Solve, of_rows
from fl_opzo.tasks.functions.imported import Imported
from fl_opzo.tasks.modules import scoring
from fl_opzo.tasks.modules.batching import Collate, Form
from fl_opzo.tasks.modules.bodies import Memory
from fl_opzo.tasks.modules.copies import digest_without
from fl_opzo.tasks.modules.examples import TARGET_KEYS, Examples, Opener, digest_of, natural_ids, openers, own_ids
from fl_opzo.tasks.modules.fidelity import trusted_memory
from fl_opzo.tasks.modules.inspection import check_labels, inspected
from fl_opzo.tasks.modules.network import ModuleLoss, Network
from fl_opzo.tasks.modules.oracle import Passes, Wired
from fl_opzo.tasks.modules.records import FEW, TASK, TEST_SET, ModuleDescription, ModuleSetup
from fl_opzo.tasks.modules.statistics import buffers_of, unset_norms

_NOT_FINITE = "the loss of a batch wasn't finite"
_MOST_OPEN = 1024  # data sets, where clients take turns
_RENEWED = 0.25  # the share of a norm's statistics that a round takes from a new batch. It falls as the steps do.


class Given(NamedTuple):
    """The user's objects, under the names of `fit`'s arguments."""

    model: torch.nn.Module
    datasets: Any
    loss: ModuleLoss | None = None
    test: Any = None
    collate: Collate | None = None
    metrics: Mapping[str, scoring.Metric] | None = None

    @classmethod
    def of(cls, made: Any, who: str) -> Self:
        """From what a task or a Flower app's loader returned."""
        if isinstance(made, Mapping) and {"model", "datasets"} <= made.keys() <= set(cls._fields):
            return cls(**made)
        if isinstance(made, tuple | list) and len(made) in (2, 3):
            return cls(*made)
        raise InputError(
            f"{who} must return (model, datasets), (model, datasets, loss), or a dict with those and any other of "
            f"{listing(cls._fields)}."
        )


class ModuleSite:
    """Its clients take turns on one copy of the module. A data set is opened when it is first needed."""

    task: ClassVar[str] = TASK
    Setup: ClassVar[type] = ModuleSetup
    stateful: ClassVar[bool] = True
    from_loader = False  # so it has a module of its own, and is made again when it is needed again

    def __init__(self, given: Given, holdout: float, seed: int) -> None:
        if given.collate is not None and not callable(given.collate):
            raise InputError(f"collate is {given.collate!r}. Give a function from a list of examples to a batch.")
        self.network, self._openers = Network(given.model, given.loss), openers(given.datasets)
        self.numbers = natural_ids(given.datasets)  # the clients' names, by the numbers of their partitions
        self._notices = tuple(_unnamed(given.datasets))
        self._tests = _tests(given.test, self._openers, given.datasets)
        self._form = Form(given.collate, self.network.padding, self.network.dtype == torch.float64)
        self._holdout, self._seed, self._metrics = holdout, seed, scoring.checked(given.metrics)
        column = getattr(given.datasets, "_partition_by", "") if own_ids(given.datasets) else ""
        self._no_input = "" if column in (*TARGET_KEYS, *self.network.arguments) else column  # the ids' own
        self._opened: dict[tuple[str, bool], Examples] = {}
        self._lazy = not (type(given.datasets) in (list, tuple, dict) or isinstance(given.datasets, Iterator))
        self._memory: Memory | None = None
        self.clients = tuple(in_order(self._openers))

    @classmethod
    def named(cls, task: str, holdout: float, seed: int) -> Self:
        """From `module:function`. It runs under the seed, so that every node makes the same module."""
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            try:
                made = Imported(task, str(Path.cwd()), {}).find()()
            except (Exception, SystemExit) as error:
                raise InputError(
                    f"The task {task!r} can't be opened: {type(error).__name__}: {error}. Name a function without "
                    "arguments, in a module that can be imported from the current folder."
                ) from error
        return cls(Given.of(made, f"The task {task!r}"), holdout, seed)

    @classmethod
    def loaded(cls, given: Given, holdout: float, seed: int) -> Self:
        """From a Flower app's loader. Its trainable values differ between processes, and the server has the start."""
        site = cls(given, holdout, seed)
        site.network.digest, site.from_loader = site.network.frozen_digest, True
        return site

    def __getstate__(self) -> dict[str, Any]:
        """It travels with its own clients' data sets alone, unless a collection of the user's has yet to open them."""
        if self._lazy and any((name, False) not in self._opened for name in self.clients):
            return vars(self) | {"_opened": {}, "_memory": None}
        opened = {(name, False): self._examples(name) for name in self.clients}
        opened |= {(name, True): self._examples(name, test=True) for name in self._tested}
        return vars(self) | {"_opened": opened, "_openers": {}, "_tests": dict.fromkeys(self._tests), "_memory": None}

    @property
    def given_order(self) -> tuple[str, ...]:
        return tuple(self._openers)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        return self._digests()

    def _digests(self) -> dict[str, str]:
        with self.network.running():
            digests = {f"the data set of {name}": self._examples(name).digest for name in self.clients}
            digests |= {f"the test set of {name}": self._examples(name, test=True).digest for name in self._tested}
        metrics = {"the metrics": digest_of(self._metrics)} if self._metrics else {}
        return {"the model": self.network.digest} | digests | metrics

    @cached_property
    def numbered(self) -> Self:
        """Its clients under their partitions' numbers, for a stored run that knows them by those."""
        if not self.numbers:
            return self
        site = self.select([number for number, name in self.numbers.items() if name in self.clients])
        site._openers, site._tests = (
            {number: named[name] for number, name in self.numbers.items() if name in named}
            for named in (self._openers, self._tests)
        )
        site.numbers = {}
        return site

    def select(self, clients: Sequence[str]) -> Self:
        share = object.__new__(type(self))
        vars(share).update({name: part for name, part in vars(self).items() if name not in ("fingerprint", "numbered")})
        share.clients = tuple(in_order(clients))
        return share

    def describe(self) -> ModuleDescription:
        require_room(TASK, len(self.clients), self.network.start.size)  # before any data set is opened
        network, clients = self.network, [self._examples(name) for name in self.clients]
        tests = {name: self._examples(name, test=True) for name in self._tested}
        every = {client.name: client for client in clients} | {f"{name} (test)": one for name, one in tests.items()}
        with network.running():
            network.passes = 0
            network.settle(clients[0])
            network.reseed(0)
            magnitudes = {name: examples.magnitude for name, examples in every.items()}
            found = inspected(network, clients[0])
            for examples in every.values() if found.classes and not network.loss else ():
                check_labels(examples, found.classes)
            memory = trusted_memory(network, clients[0], independent=not found.mixing)
        return ModuleDescription(
            clients=self.clients,
            examples=np.array([len(client.training) for client in clients]),
            held_out=np.array([len(client.held_out) for client in clients]),
            tested=np.array([len(tests[name].held_out) if name in tests else 0 for name in self.clients]),
            passes=network.passes,
            digest=network.digest,
            structure=digest_of((name, type(part).__name__) for name, part in network.original.named_modules()),
            rest_digest=digest_without(network.original, [*network.parameters, *buffers_of(network.original)]),
            shapes={name: tuple(parameter.shape) for name, parameter in network.parameters.items()},
            start=network.start,
            precision=network.precision,
            layers=found.layers,
            obstacle=found.obstacle,
            each_example=found.each_example,
            classes=found.classes,
            own_loss=network.given_loss is not None,
            aliases=network.aliases,
            unset_norms=unset_norms(network.original),
            bodies=tuple(memory.bodies),
            by_example=memory.by_example,
            magnitudes=magnitudes,
            class_names={name: names for name, examples in every.items() if (names := examples.class_names)},
            notices=self._notices,
            reads_original=found.reads_original,
            metrics=tuple(self._metrics),
            has_tests=bool(self._tests),
        )

    def answer(self, setup: ModuleSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        self._memory = self._memory or Memory(setup.bodies, by_example=setup.by_example)
        wired, replies = Wired(self.network, setup, self._memory), [request.blank_reply() for request in requests]
        with self.network.running(), wired.hooked():
            for request, reply in zip(requests, replies, strict=True):
                for row, place in enumerate(request.clients.tolist()):
                    while setup.sampled and self._openers and len(self._opened) > _MOST_OPEN:
                        del self._opened[next(iter(self._opened))]
                    self.network.settle(self._examples(self.clients[place]))
                    for name, value in self._serve(wired, self.clients[place], request, row, reply).items():
                        reply.found[name][row] = value
        return replies

    @property
    def _tested(self) -> list[str]:
        return [name for name in self.clients if name in self._tests]

    def _examples(self, name: str, *, test: bool = False) -> Examples:
        if (name, test) not in self._opened:
            dataset, holdout = (self._tests[name](), 1.0) if test else (self._openers[name](), self._holdout)
            if self._no_input in (columns := getattr(dataset, "column_names", ())) and len(columns) > 2:
                dataset = dataset.remove_columns(self._no_input)
            self._opened[name, test] = Examples(name, dataset, holdout, self._seed, self._form)
        return self._opened[name, test]

    def _serve(self, wired: Wired, name: str, request: Request, row: int, reply: Reply) -> Found:
        if not isinstance(request, Score):
            return _trained(wired, self._examples(name), request, row, reply)
        if request.fold == TEST_SET and name not in self._tests:
            return {}
        reply.evaluations[row] = request.allowance[row]
        examples = self._examples(name, test=request.fold == TEST_SET)
        return scoring.scores(wired, examples, request, row, self._metrics, checking=not row)


def _trained(wired: Wired, client: Examples, request: Request, row: int, reply: Reply) -> Found:
    """A round, the calibration, a check, or the survey, which gives norms their first statistics."""
    found: Found
    allowance, x, size = int(request.allowance[row]), request.start[row], wired.setup.size
    if isinstance(request, Calibrate | Solve):
        keys = random_keys(request.seed, [client.name])
        stream, batches = (streams(keys, request.round, use).ravel() for use in (DIRECTIONS, BATCHES))
        # A solver that doesn't count its batches has had at most one for each pass.
        drawn = request.own["drawn"][row] if "drawn" in request.own else request.round * allowance
        passes = Passes(wired, client, allowance, rng := np.random.default_rng(batches), int(keys[0]), int(drawn))
        if isinstance(request, Solve) and wired.setup.norms and len(client.training) < FEW and request.beta.any():
            x = np.concatenate([x[:size], of_rows(request.centre, row)[size:]])
        passes.held = x[size:]
    else:
        passes = Passes(wired, client, allowance, rng := np.random.default_rng(0))
    if isinstance(request, Solve):
        passes.allowance -= (renewing := bool(wired.setup.norms))
        centre = {"centre": _trained_centre(passes, request, row, size, ~stream)} if request.also_centre else {}
        found = {**SOLVERS[request.solver].solve(passes, stream, request, row), **centre}
        if renewing:  # after the steps, which must see the statistics that the server may share
            share = _RENEWED * float(request.shared.get("rate", np.ones(1))[0])
            renewed = passes.statistics(np.concatenate([found["last"][:size], x[size:]]), share, rng, 1)
            for name in found.keys() & {"last", "average"}:
                found[name][size:] = renewed
        for name in found.keys() & {"last", "average", "centre"}:
            wired.keep_padding(found[name])
    elif isinstance(request, Calibrate):
        found = SOLVERS[request.solver].calibrate(passes, stream, request, row)
        if passes.failures == passes.calls:
            raise client.refusal("its loss isn't finite at the start. Look for NaN or infinity in its examples.")
    elif isinstance(request, Check):
        values = []
        for _ in range(allowance):
            passes.draw(rng)
            values += [value] if math.isfinite(value := passes(x)) else []
        found = {"calls": len(values), "mean": np.mean(values or 0.0), "variance": np.var(values or 0.0)}
    else:
        found = {"statistics": passes.statistics(x, 1.0, rng, allowance)}
    reply.evaluations[row], reply.failures[row] = passes.calls, passes.failures
    if passes.failures:
        reply.causes[client.name] = _NOT_FINITE
    return found


def _trained_centre(passes: Passes, request: Solve, row: int, size: int, stream: Words) -> Floats:
    """With half of the passes, under no pull, and with the client's own statistics."""
    own, allowance = request.take(slice(row, row + 1)), passes.allowance
    start = np.concatenate([of_rows(request.centre, row)[:size], request.start[row, size:]])
    passes.allowance //= 2
    free = replace(own, start=start[None], centre=start, h=np.zeros_like(start), beta=np.zeros_like(start))
    last: Floats = SOLVERS[request.solver].solve(passes, stream, free, 0)["last"]
    passes.allowance = allowance
    return last


def _tests(test: Any, clients: Mapping[str, Opener], datasets: Any) -> dict[str, Opener]:
    """A list is in the order of the clients, and two partitioners are matched by their own ids."""
    tests, numbers = {} if test is None else openers(test, "test"), natural_ids(datasets)
    if own_ids(test):
        named = dict(zip(own_ids(datasets).values(), clients, strict=False))
        names = (named.get(name, f"id {name}") if named else name for name in own_ids(test).values())
        tests = dict(zip(names, tests.values(), strict=True))
    elif isinstance(test, Mapping):
        tests = {numbers.get(name, name): opener for name, opener in tests.items()}
    elif len(tests) == len(clients):
        tests = dict(zip(clients, tests.values(), strict=True))
    elif tests:
        raise InputError(
            f"test has {len(tests)} data sets for {len(clients)} clients. Give one each, or a dict by name."
        )
    if strangers := [name for name in tests if name not in clients]:
        raise InputError(f"test has {listing(strangers)}, which datasets lacks. For a new client, use result.adapt.")
    return tests


def _unnamed(datasets: Any) -> list[str]:
    if natural_ids(datasets) or not own_ids(datasets):
        return []
    return ["The clients are named by their partitions' numbers, since the natural ids could be taken for those."]
