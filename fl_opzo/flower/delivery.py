"""What a node gets once the run is over: its own clients' models, and nothing about any other."""

from collections.abc import Callable

import numpy as np

from fl_opzo.arrays import Arrays, Ints
from fl_opzo.flower.records import Delivery, FromNode
from fl_opzo.records import pack
from fl_opzo.runs.keeping import files_of
from fl_opzo.runs.run import Run


def packer(run: Run) -> Callable[[Ints, FromNode], Delivery]:
    """Makes the delivery for the clients at some places, as their node asked for it."""
    outcome = run.outcome

    paths = list(outcome.files)

    def files(places: Ints, node: FromNode) -> Arrays:
        if outcome.files:
            return {paths[m]: np.frombuffer(outcome.files[paths[m]].content(), np.uint8) for m in places}
        model = outcome.model and outcome.model.select(places, node.fingerprint)
        return files_of(outcome.models[places], outcome.columns, node.clients, model)

    def packed(places: Ints, node: FromNode) -> Delivery:
        models = run.task.shown(outcome.final.models[places])
        if run.settings.epsilon:  # the node makes better ones of its own
            return Delivery(node.clients, models, {}, pack(outcome.model.select(places, ())))
        return Delivery(node.clients, models, files(places, node) if node.wants_files else {})

    return packed
