"""What a node gets once the run is over: its own clients' models, and nothing about any other."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fl_opzo.arrays import Arrays, Ints
from fl_opzo.errors import InputError, RunError, listing
from fl_opzo.flower.nodes import Nodes
from fl_opzo.records import pack
from fl_opzo.runs.folder import CONFIG, RunFolder, read_model, read_summary
from fl_opzo.runs.keeping import files_of
from fl_opzo.runs.run import Run
from fl_opzo.runs.wire import Delivery, FromNode
from fl_opzo.settings.options import PLACEMENT, Settings, parse
from fl_opzo.settings.text import read_toml

if TYPE_CHECKING:
    from fl_opzo.tasks.tables.model import TableModel


def packer(run: Run) -> Callable[[Ints, FromNode], Delivery]:
    """Makes the delivery for the clients at some places, as their node asked for it."""
    outcome = run.outcome

    def files(places: Ints, node: FromNode) -> Arrays:
        if outcome.file_of:
            return {
                path: np.frombuffer(file.content(), np.uint8) for path, file in map(outcome.file_of, places.tolist())
            }
        model = outcome.model and outcome.model.select(places, node.fingerprint)
        return files_of(outcome.models[places], outcome.columns, node.clients, model)

    def packed(places: Ints, node: FromNode) -> Delivery:
        if outcome.refitted:
            return _released(outcome.model, places)
        models = run.task.shown(outcome.final.models_of(places))
        statistics = bool(getattr(run.task.setup, "norms", None))
        own = files(places, node) if node.wants_files or statistics else {}
        return Delivery(node.clients, models, own, statistics=statistics)

    return packed


def undelivered_warning(clients: Sequence[str], *, resumable: bool) -> str:
    warning = f"The final model didn't reach {listing(clients)}."
    return f"{warning} Resume the run to send it again." if resumable else warning


def deliver_again(path: Path, connect: Callable[[Settings], Nodes], placement: dict[str, Any]) -> None:
    """A finished private run's stored models. Its steps aren't taken again, since their privacy is spent."""
    from fl_opzo.tasks.tables.model import TableModel

    with RunFolder.open(path.resolve()) as folder:
        summary, model = read_summary(folder.path) or {}, read_model(folder.path, TableModel)
        options = read_toml(folder.path / CONFIG) | {key: placement[key] for key in PLACEMENT if key in placement}
        nodes, clients = connect(parse(Settings, options).checked()), model.schema.clients
        if nodes.meet(clients).clients != clients:
            raise InputError(f"{path}: the nodes have other clients than the run's. Start only the run's nodes.")
        undelivered, failure = nodes.deliver(lambda places, node: _released(model, places))
        earlier = undelivered_warning(summary.pop("undelivered"), resumable=True)
        summary["warnings"] = [warning for warning in summary["warnings"] if warning != earlier]
        if undelivered:
            summary["undelivered"] = undelivered
            summary["warnings"].append(undelivered_warning(undelivered, resumable=True))
        folder.finish(summary)
    if failure:
        raise RunError(f"The run is finished, but a model wasn't delivered. {failure}")


def _released(model: "TableModel", places: Ints) -> Delivery:
    """From these, the node makes better models of its own."""
    own = model.select(places, ())
    return Delivery(own.schema.clients, own.in_user_units()[1], {}, pack(own))
