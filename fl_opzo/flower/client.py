"""The ClientApp. Every message opens the node's site, asks it, and keeps nothing but a cache of the site itself."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from fl_opzo.core.arrays import Floats
from fl_opzo.core.records import flatten
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.wire import Answer, Call, pack, unpack
from fl_opzo.settings.data import DataOptions
from fl_opzo.settings.declare import declared
from fl_opzo.settings.options import Settings, parse
from fl_opzo.sites.functions import FunctionSite, named_losses
from fl_opzo.sites.opening import Brief, open_site
from fl_opzo.sites.site import Site
from fl_opzo.sites.tables import TableSite

# A node's site, or None if it has no clients, and how many clients it withholds.
Opened = tuple[Site | None, int]

# Ray's actors serve many nodes, so the key is the run, the node and what it was told to open.
_opened: dict[tuple[int, int | None, str], Opened] = {}


def client_app(load: Callable[[Context], Mapping[str, Callable[[Floats], float]]] | None = None) -> ClientApp:
    """A ClientApp whose node serves the losses that `load(context)` returns, by client name.

    `load` runs once for each node and process. A deployed node starts a new process for every message, so noise must
    not come from a generator with a fixed seed. Without `load`, the node serves its `data` or `problem`.
    """
    if load is None:
        return app_for(_configured)

    def loaded(context: Context, brief: Brief) -> Opened:
        losses = load(context)
        if not isinstance(losses, Mapping):
            raise InputError(f"The loader returned a {type(losses).__name__}. Return a dict of losses by client name.")
        return (FunctionSite(named_losses(losses)) if losses else None), 0

    return app_for(loaded)


def app_for(opener: Callable[[Context, Brief], Opened]) -> ClientApp:
    app = ClientApp()

    def handle(message: Message, context: Context) -> Message:
        return Message(pack(_answer(opener, message, context)), reply_to=message)

    app.query()(handle)
    app.train()(handle)
    app.evaluate()(handle)
    return app


def _answer(opener: Callable[[Context, Brief], Opened], message: Message, context: Context) -> Answer:
    answer = Answer(simulated_nodes=int(context.node_config["num-partitions"]) if _simulated(context) else 0)
    try:
        call = unpack(message.content, Call)
        if call.brief is None:
            return answer
        key = (context.run_id, context.node_id, flatten(call.brief)[0])
        if key not in _opened:
            _opened[key] = opener(context, call.brief)
        site, withheld = _opened[key]
        if site is None:
            return replace(answer, withheld=withheld)
        answer = replace(answer, clients=site.clients, fingerprint=site.fingerprint, withheld=withheld)
        if call.describe:
            return replace(answer, description=site.describe())
        for request in call.requests:
            request.check(len(site.clients))
        workers = int(context.node_config.get("workers", 1))
        return replace(answer, replies=tuple(site.answer(call.setup, call.requests, workers)) if call.requests else ())
    except (InputError, RunError) as error:
        return replace(answer, error=str(error), bad_input=isinstance(error, InputError))
    except Exception as error:
        node = context.node_config.get("partition-id", context.node_id)
        who = f"The node of {listing(answer.clients)}" if answer.clients else f"Node {node}"
        return replace(answer, error=f"{who} failed: {type(error).__name__}: {error}")


def _simulated(context: Context) -> bool:
    """A deployed node may have a partition-id too, but only a simulated one runs inside a Ray actor."""
    ray = sys.modules.get("ray")
    return ray is not None and bool(ray.is_initialized()) and "num-partitions" in context.node_config


def _configured(context: Context, brief: Brief) -> Opened:
    config = context.node_config
    if _simulated(context):
        key = (context.run_id, None, flatten(brief)[0])
        whole = _opened[key][0] if key in _opened else open_site(brief)
        assert whole is not None
        _opened[key] = whole, 0
        share = whole.clients[int(config["partition-id"]) :: int(config["num-partitions"])]
        return (whole.select(share) if share else None), 0
    reading = declared(DataOptions)
    given: dict[str, Any] = {key: config[key] for key in ("data", "problem", *reading) if key in config}
    own = parse(Settings, given, source="The node config")
    if not own.data and not own.problem:
        raise InputError(f"""Node {context.node_id} names nothing to train on. Give it --node-config 'data="FILE"'.""")
    options = brief.options | {key: value for key, value in given.items() if key in reading}
    site = open_site(Brief(own.data, own.problem, options, brief.seed))
    if not isinstance(site, TableSite):
        return site, 0
    least = config.get("min-rows", 0)
    if not isinstance(least, int):
        raise InputError(f"The node config: min-rows must be a whole number, not {least!r}.")
    large = [name for name, rows in zip(site.clients, site.training_rows(), strict=True) if rows >= least]
    return (site.select(large) if large else None), len(site.clients) - len(large)
