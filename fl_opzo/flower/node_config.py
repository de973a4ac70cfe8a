"""What a deployed node's owner has decided: the input that it serves, to whom, and what stays at the site."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fl_opzo.errors import InputError, listing, suggestion
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.declare import declared, option, switch, text, texts, whole
from fl_opzo.settings.options import NO_PRIVATE_FUNCTIONS, NO_PRIVATE_MODULES, Settings, parse
from fl_opzo.tasks import FOR_SITES, INPUTS

SOURCE = "the node config"

_RUN_KEYS = (*INPUTS, "local", *declared(DataOptions))  # options of a run that a node sets for itself
_LIMIT_KEYS = ("epsilon", "delta")
_FLOWER_KEYS = ("partition-id", "num-partitions")


@dataclass(frozen=True, kw_only=True)
class NodeOptions:
    """The keys that no run has, or that mean something else in a run."""

    trust_server: bool = option(False, switch, "", "serve runs that aren't private")
    ledger: str | None = option(None, text, "FILE", "the record of private releases")
    clients: tuple[str, ...] = option((), texts, "A,B", "the names that may leave the site's client column")
    min_rows: int = option(5, whole(0), "N", "the fewest training rows of a client that takes part")
    min_count: int = option(5, whole(0), "N", "the fewest rows of a label that leaves the site")
    workers: int = option(1, whole(1), "N", "clients that work side by side")
    out: str | None = option(None, text, "FOLDER", "receives this site's own models")


@dataclass(frozen=True)
class NodeConfig:
    options: NodeOptions
    given: dict[str, Any]  # the input and the data options, which override the server's
    own: Settings  # the same, parsed, with the site's limit as `epsilon` and `delta`

    @classmethod
    def of(cls, node_config: Mapping[str, Any]) -> Self:
        """Refuses a config that leaves in doubt what the node may give away."""
        config = {key.replace("_", "-"): value for key, value in node_config.items()}
        known = (*declared(NodeOptions), *_RUN_KEYS, *_LIMIT_KEYS, *_FLOWER_KEYS)
        for key in config:
            if key not in known:
                raise InputError(f"{SOURCE} has the unknown key {key!r}. {suggestion(key, known)}")
        given = _part(config, _RUN_KEYS)
        node = cls(
            parse(NodeOptions, _part(config, tuple(declared(NodeOptions))), source=SOURCE),
            given,
            parse(Settings, given | _part(config, _LIMIT_KEYS), source=SOURCE),
        )
        node._require_terms()
        return node

    def run_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The server's options that count here, if the node may serve that run. They never name a file to read."""
        told = _part(options, (*declared(DataOptions), *FOR_SITES))
        if not isinstance(told.get("columns", {}), dict):
            raise InputError("the server must send the declared columns themselves, not a file's name.")
        run = parse(Settings, told)
        if self.own.epsilon and not run.epsilon:
            raise InputError(
                f"it takes part only in private runs, up to ε = {self.own.epsilon:g} in all. Give epsilon and columns."
            )
        if run.epsilon and not self.own.data:
            raise InputError(NO_PRIVATE_FUNCTIONS if self.own.problem else NO_PRIVATE_MODULES)
        if run.noise_seed is not None:
            raise InputError("it refuses noise-seed, since the server could subtract that noise. Leave it out.")
        if run.client and [*map(str.casefold, run.client)] != [*map(str.casefold, self.own.client)]:
            raise InputError(
                f"it refuses client={listing(run.client)}: only a node says which column names its clients. Leave "
                "client out of the run config, or have the site set it in its node config."
            )
        return told

    def _require_terms(self) -> None:
        own, options = self.own, self.options
        if sum(bool(getattr(own, name)) for name in INPUTS) != 1:
            raise InputError(f"""{SOURCE} must name one of data, problem and task: --node-config 'data="FILE"'.""")
        if own.task and not (options.trust_server or own.epsilon):
            raise InputError(
                f"it serves nothing until {SOURCE} has trust-server=true. Its owner should first read what the "
                "server learns, in docs/method.md."
            )
        if own.data and not (options.trust_server or own.epsilon):
            raise InputError(
                f"it serves no rows until {SOURCE} says how. Add epsilon and ledger, for private runs up to that "
                "limit, or trust-server=true, for runs that aren't private."
            )
        if options.clients and not own.client:
            raise InputError(f"{SOURCE} has clients, and no column that holds them. Add client='COLUMN'.")
        if own.epsilon and not options.ledger:
            raise InputError(
                f"{SOURCE} has a limit on ε, and no ledger to record what is spent. Add ledger='/full/path.jsonl'."
            )


def loader_options(node_config: Mapping[str, Any], options: Mapping[str, Any]) -> NodeOptions:
    """Of a node whose app has its own loader. All other keys are that loader's, but it can't keep a limit on ε."""
    if options.get("epsilon") or "epsilon" in node_config:
        raise InputError(f"{NO_PRIVATE_FUNCTIONS} Only a node that serves `data` can take part in a private run.")
    return parse(NodeOptions, _part(node_config, ("workers", "out")), source=SOURCE)


def _part(values: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: values[key] for key in keys if key in values}
