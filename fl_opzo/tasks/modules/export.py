"""A module's trained models as files. Clients that never took part have none: theirs is the mean's."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from fl_opzo.arrays import Floats, Ints
from fl_opzo.methods.training import Training
from fl_opzo.tasks.modules import files
from fl_opzo.tasks.modules.records import ModuleSetup


def with_files(training: Training) -> Ints:
    """The clients that have a file of their own."""
    return np.flatnonzero(training.crowd.turns) if training.crowd else np.arange(training.problem.clients)


def model_files(
    setup: ModuleSetup, names: Sequence[str], final: Training, baselines: Mapping[str, Training]
) -> dict[str, files.TensorFile]:
    """By their paths, the clients' first."""
    clients, found = with_files(final).tolist(), dict[str, files.TensorFile]()
    for baseline, training in ({"": final} | dict(baselines)).items():
        paths = files.paths([names[m] for m in clients], baseline)
        found |= {path: file_of(setup, training, m) for path, m in zip(paths, clients, strict=True)}
        if training.crowd or not baseline:
            found[files.path_of_mean(baseline)] = files.TensorFile(setup, partial(_mean, setup, training))
    return found


def file_of(setup: ModuleSetup, training: Training, client: int) -> files.TensorFile:
    return files.TensorFile(setup, partial(_model, training, client))


def distances(setup: ModuleSetup, training: Training) -> Floats:
    """Of each client's parameters from the mean's."""
    mean, found = training.models.mean(axis=0), np.zeros((training.problem.clients, len(setup.shapes)))
    for m in with_files(training).tolist():
        found[m] = [np.linalg.norm(part) for part in setup.parts(_model(training, m) - mean).values()]
    return found


def _model(training: Training, client: int) -> Floats:
    model: Floats = training.models_of(np.array([client]))[0]
    return model


def _mean(setup: ModuleSetup, training: Training) -> Floats:
    return setup.with_pooled(training.models.mean(axis=0, dtype=np.float64), training.models)
