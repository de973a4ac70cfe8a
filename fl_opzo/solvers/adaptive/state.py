"""What the adaptive solver's two halves tell each other."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.solvers.messages import Shapes


@dataclass
class Fields:
    """Numbers and vectors that travel as named arrays. Read for all clients at once, each gains a first axis."""

    @classmethod
    def shapes(cls, n: int) -> Shapes:
        return {field.name: () if field.type is float else (n,) for field in fields(cls)}

    @classmethod
    def of(cls, arrays: Arrays, row: int | slice = slice(None)) -> Self:
        parts = (arrays[field.name][row] for field in fields(cls))
        return cls(*(part if part.ndim else float(part) for part in parts))


@dataclass
class Calibration(Fields):
    """What calibration found."""

    value: float
    noise: float
    repeats: float  # behind those two
    probe_noise: float  # σ away from the start
    quantum: float  # the quantization step, if the loss is piecewise constant
    decrease: float  # that a search along every axis in turn would bring, if they were independent
    log_curvatures: Floats
    measured: Floats  # 1 for the axes that showed a change


@dataclass
class ClientMemory(Fields):
    """What a client carries from step to step. Between rounds the server keeps it."""

    curvature: float  # τ, in the shared metric
    noise: float  # σ at the probes
    quantum: float  # as calibration found it
    age: float  # steps so far
    second_difference: float  # a running mean of the second differences q,
    predicted: float  # and of what τ predicted for them
    value: float  # of the loss, over the last round
    latest: float  # its value at `good`
    gradient: Floats  # g, the control variate
    force: Floats  # with which the domain's boundary pushed back
    skew: Floats  # the stage's sum of D, the gradient by the wide probes less that by the narrow ones
    good: Floats  # the last point at which the loss had a value

    @classmethod
    def at(cls, start: Floats, curvature: float, noise: float, quantum: float, depth: float, value: float) -> Self:
        zeros = np.zeros(start.size)
        return cls(curvature, noise, quantum, 0, depth, depth, value, value, zeros, zeros, zeros, start)


@dataclass
class StepSums(Fields):
    """Sums over steps, from which the server sizes the probes and judges the run."""

    steps: float = 0.0
    value_sum: float = 0.0  # on the server, less the value at x₀
    second_difference_sum: float = 0.0  # q
    roughness: float = 0.0  # q/ℓ at the wide probes less q/ℓ at the narrow ones
    roughness_squares: float = 0.0
    skew_products: float = 0.0  # ⟨D, D′⟩/2τ over pairs of different steps, which noise adds nothing to,
    skew_squares: float = 0.0  # and of each step with itself
    shift: float = 0.0  # τ‖u - the probes' centre‖²_H
    capped: float = 0.0  # steps whose probes the domain cut short
    centre_noise: float = 0.0  # |the difference of two evaluations| at the centre,
    centre_repeats: float = 0.0
    probe_noise: float = 0.0  # and at a wide probe
    probe_repeats: float = 0.0
    scatter: float = 0.0  # Σ ε², plus their noise
    pairs: float = 0.0
    failed_pairs: float = 0.0
