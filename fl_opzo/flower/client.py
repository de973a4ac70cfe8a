"""The ClientApp. Every message opens the node's site, asks it, and keeps nothing but a cache of the site itself."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import Mod

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower import privacy
from fl_opzo.flower.node_config import SOURCE, NodeConfig, NodeOptions, loader_options
from fl_opzo.flower.records import from_records, to_records
from fl_opzo.flower.trusting_node import open_trusting
from fl_opzo.methods.route import MODULES
from fl_opzo.records import MalformedError, pack, unpack
from fl_opzo.runs import keeping, wire
from fl_opzo.runs.wire import Delivery, FromNode, ToNode
from fl_opzo.settings.options import Settings, parse
from fl_opzo.solvers.own import LocalStep
from fl_opzo.tasks import INPUTS, open_site
from fl_opzo.tasks.base import Site, tell_site
from fl_opzo.tasks.local import name_of, with_local
from fl_opzo.tasks.modules.files import state_dicts

RunValues = dict[str, Any]  # the options that the server sends, by their long names
# A node's site, or None if it has no clients, and how many clients it withholds.
OpenedSite = tuple[Site | None, int]
SiteOpener = Callable[[Context, RunValues], OpenedSite]
NamedLosses = Mapping[str, Callable[[Floats], float]]
OnModel = Callable[[Context, str, Any], object]

_OUT = f"{SOURCE}: out"
_MOST_KEPT, _MOST_PARAMETERS = 256, 10**7  # loaders' modules in a process, and in those together

# Ray's actors serve many nodes, so the key is the run, the node and what it was told to open.
_opened: dict[tuple[int, int | None, str], OpenedSite] = {}


def client_app(
    load: Callable[[Context], Mapping[str, Any] | tuple[Any, ...]] | None = None,
    validation: Callable[[Context], NamedLosses] | None = None,
    on_model: OnModel | None = None,
    mods: Iterable[Mod] = (),
    local: LocalStep | None = None,
) -> ClientApp:
    """A ClientApp for OPZOSA. Without `load`, a node serves the `data`, `problem` or `task` of its node config.

    load: context -> the node's losses by client name, or a PyTorch (model, datasets by client name[, loss]), or a
        dict of those, `test`, `collate` and `metrics`. It runs once for each node and process. A deployed node starts
        a new process for every message, so noise must not come from a generator with a fixed seed.
    validation: like `load`, for held-out losses. They answer federated evaluation, and choose λ.
    on_model: (context, name, x), called at the node with each of its clients' final model as a flat vector.
        If the run estimated a norm's statistics, x is a dict for `load_state_dict(x, strict=False)`.
    mods: Flower's mods. They see every message, whose record `config` has the server's train or evaluate config.
    local: (f, problem, rng) -> model, a client's work in a round, in place of the usual solver.
    """
    name_of(local)  # which refuses what is no function
    if load is None and validation is not None:
        raise InputError("validation belongs to load. Without load, the node's input says what is held out.")
    return app_for(partial(_loaded, load, validation) if load else _configured, on_model, mods, local)


def app_for(
    opener: SiteOpener, on_model: OnModel | None = None, mods: Iterable[Mod] = (), local: LocalStep | None = None
) -> ClientApp:
    privacy.refuse_mods(mods := list(mods))
    app = ClientApp(mods=mods)

    def handle(message: Message, context: Context) -> Message:
        return Message(to_records(_answer(opener, on_model, local, message, context)), reply_to=message)

    app.query()(handle)
    app.train()(handle)
    app.evaluate()(handle)
    return app


def _answer(
    opener: SiteOpener, on_model: OnModel | None, local: LocalStep | None, message: Message, context: Context
) -> FromNode:
    simulated = _simulated(context)
    answer = FromNode(simulated_nodes=int(context.node_config["num-partitions"]) if simulated else 0)
    node = f"Node {context.node_config['partition-id'] if simulated else context.node_id}"
    discreet = not simulated and opener is _configured and "data" in context.node_config
    try:
        order = from_records(message.content, ToNode)
        if order.options is None:
            return answer
        discreet = discreet or bool(order.options.get("epsilon"))
        own = _own_options(opener, context, order)
        key = (context.run_id, context.node_id, repr(order.options))
        if key not in _opened:
            _opened[key] = opener(context, order.options | ({"local": None} if local else {}))
            if order.sample is not None:
                _make_room()
        site, withheld = _opened[key]
        if site is None:
            return replace(answer, withheld=withheld)
        site = site if site.task == "private" else with_local(site, local)
        folder = Path(own.out) if own.out else None
        if folder and not order.requests:
            keeping.require_usable(folder, _OUT)
        part = site.select(order.sample) if site.task == MODULES and order.sample is not None else site
        answer = replace(answer, task=site.task, clients=site.clients, fingerprint=part.fingerprint, withheld=withheld)
        answer = replace(answer, wants_models=bool(on_model or folder), wants_files=bool(folder))
        if order.describe:
            return replace(answer, description=pack(part.describe())) if part.clients else answer
        if order.delivery:
            _receive(order.delivery, site, folder, on_model, context)
        for request in order.requests:
            request.check(len(site.clients))
        if not order.requests:
            return answer
        replies = site.answer(unpack(site.Setup, order.setup), order.requests, own.workers)
        clients, fingerprint = wire.asked(site.clients, order.requests), wire.short(answer.fingerprint)
        return replace(answer, clients=clients, fingerprint=fingerprint, replies=tuple(replies))
    except (InputError, RunError) as error:
        where = "" if simulated or answer.clients else f"{node}: "
        if answer.task == "private" and not simulated:  # its refusals don't name a client
            where = f"The node of {listing(answer.clients)}: "
        return replace(answer, error=f"{where}{error}", bad_input=isinstance(error, InputError))
    except (Exception, SystemExit) as error:
        if discreet:  # its text could quote a row
            tell_site([f"{type(error).__name__}: {error}"])
        cause = "its own log has the cause" if discreet else f"{type(error).__name__}: {error}"
        who = f"The node of {listing(answer.clients)}" if answer.clients else node
        return replace(answer, error=f"{who} failed: {cause}")


def _make_room() -> None:
    """Where clients take turns, an actor keeps the modules of only the nodes that it met last."""
    sites: dict[Any, Any] = {key: site for key, (site, _) in _opened.items() if getattr(site, "from_loader", False)}
    loaded = list(sites)
    while len(loaded) > _MOST_KEPT or (
        len(loaded) > 1 and len(loaded) * sites[loaded[-1]].network.size > _MOST_PARAMETERS
    ):
        del _opened[loaded.pop(0)]


def _own_options(opener: SiteOpener, context: Context, order: ToNode) -> NodeOptions:
    if _simulated(context):
        return NodeOptions(workers=order.threads)
    if opener is _configured:
        return NodeConfig.of(context.node_config).options
    return loader_options(context.node_config, order.options or {})


def _receive(delivery: Delivery, site: Site, folder: Path | None, on_model: OnModel | None, context: Context) -> None:
    if delivery.clients != site.clients:
        raise MalformedError("the models are for other clients")

    def store(files: Arrays, models: Floats) -> None:
        if folder:
            keeping.keep(files, folder, _OUT)
        if not on_model:
            return
        each = state_dicts(files) if delivery.statistics else dict(zip(delivery.clients, models.copy(), strict=True))
        for name in delivery.clients:
            on_model(context, name, each[name])

    if site.task == "private":
        from fl_opzo.flower.private_node import receive_released

        receive_released(site, delivery.released, store)
    else:
        store(delivery.files, delivery.models)


def _loaded(
    load: Callable[[Context], Any], validation: Callable[[Context], Any] | None, context: Context, options: RunValues
) -> OpenedSite:
    from fl_opzo.tasks.functions.site import FunctionSite, named_losses

    losses = load(context)
    first = (
        losses[0]
        if isinstance(losses, tuple) and losses
        else isinstance(losses, Mapping) and "datasets" in losses and losses.get("model")
    )
    if hasattr(first, "named_parameters"):
        from fl_opzo.tasks.modules.site import Given, ModuleSite

        if validation:
            raise InputError("A PyTorch model is validated on its held-out examples. Leave validation out.")
        settings, given = parse(Settings, options), Given.of(losses, "The loader")
        return (ModuleSite.loaded(given, settings.holdout, settings.seed) if given.datasets != {} else None), 0
    held_out = validation(context) if validation else {}
    for what, found in (("The loader", losses), ("validation", held_out)):
        if not isinstance(found, Mapping):
            raise InputError(f"{what} returned a {type(found).__name__}. Return a dict of losses by client name.")
    losses, held_out = (named_losses(found) if found else {} for found in (losses, held_out))
    if strangers := held_out.keys() - losses.keys():
        raise InputError(f"validation has clients that load lacks: {listing(sorted(strangers))}.")
    return (FunctionSite(losses, held_out) if losses else None), 0


def _simulated(context: Context) -> bool:
    """A deployed node may have a partition-id too, and may use Ray, but only a simulated one runs inside an actor."""
    ray = sys.modules.get("ray")
    in_actor = ray is not None and ray.is_initialized() and ray.get_runtime_context().worker.mode == ray.WORKER_MODE
    return in_actor and context.node_config.keys() == {"partition-id", "num-partitions"}


def _configured(context: Context, options: RunValues) -> OpenedSite:
    if _simulated(context):
        return _share_of_run(context, options)
    node = NodeConfig.of(context.node_config)
    told = node.run_options(options)
    if not told.get("epsilon"):
        return open_trusting(node, told)
    from fl_opzo.flower.private_node import open_private

    return open_private(node, told), 0


def _share_of_run(context: Context, options: RunValues) -> OpenedSite:
    """The server names the input, unless it runs a Strategy that knows of none. Then the run config does."""
    if options.keys().isdisjoint(INPUTS):
        options = options | {name: context.run_config[name] for name in INPUTS if context.run_config.get(name)}
    key = (context.run_id, None, repr(options))
    if key not in _opened:
        _opened[key] = open_site(parse(Settings, options)), 0
    site, config = _opened[key][0], context.node_config
    assert site is not None
    share = site.clients[int(config["partition-id"]) :: int(config["num-partitions"])]
    return (site.select(share) if share else None), 0
