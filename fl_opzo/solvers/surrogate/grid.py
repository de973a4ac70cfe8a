"""Integer parameters. The model is fitted at the points that the loss really got, so it sees no stairs."""

from typing import Self

import numpy as np
from scipy.linalg import null_space

from fl_opzo.arrays import Arrays, Bools, Floats
from fl_opzo.records import record
from fl_opzo.solvers.constants import NEGLIGIBLE
from fl_opzo.solvers.surrogate.frame import Frame
from fl_opzo.solvers.surrogate.steps import StepLimits, damped_steps


@record
class Grid:
    integer: Bools  # for each parameter
    log: Bools  # it is searched as its logarithm

    @classmethod
    def of(cls, shared: Arrays) -> Self:
        return cls(shared["integer"] > 0, shared["log"] > 0)

    def snapped(self, x: Floats, cells: Floats | float = 0.0) -> Floats:
        """With integer parameters rounded, and then moved by so many whole numbers."""
        if not self.integer.any():
            return x
        log = self.integer & self.log
        whole = np.rint(np.where(log, np.exp(np.where(log, x, 0.0)), x)) + cells
        return np.where(log, np.log(np.maximum(whole, 1)), np.where(self.integer, whole, x))

    def continuous(self, frame: Frame) -> Floats:
        """As columns, a basis of the steps that move no integer parameter."""
        return np.asarray(null_space(frame.root[:, self.integer].T) if self.integer.any() else np.eye(len(frame.root)))

    def steps(
        self, x: Floats, frame: Frame, slope: Floats, curvature: Floats, radius: float, limits: StepLimits
    ) -> Floats:
        """Damped steps from x. They are rounded, x's neighbours join them, and the other parameters adapt to each."""
        free = damped_steps(slope, curvature, radius, limits)
        if not self.integer.any():
            return free
        cells = np.eye(len(x))[self.integer]
        targets = np.vstack([self.snapped(x + free @ frame.root), self.snapped(x, np.vstack([cells, -cells]))])
        jumps = (
            np.unique(np.where(self.integer, np.vstack([self.snapped(x), targets]) - x, 0.0), axis=0) @ frame.inverse
        )
        basis, steps = self.continuous(frame), [np.zeros((1, len(slope)))]
        normals = limits.normals @ basis
        movable = np.linalg.norm(normals, axis=1) > NEGLIGIBLE * np.linalg.norm(limits.normals, axis=1)
        for jump in jumps:
            room = limits.room - limits.normals @ jump
            if (room[~movable] < -NEGLIGIBLE).any():
                continue
            if not basis.size:
                steps.append(jump[None])
                continue
            rest = (slope + curvature @ jump) @ basis, basis.T @ curvature @ basis
            reach = max(radius, float(np.linalg.norm(jump)))
            steps.append(jump + damped_steps(*rest, reach, StepLimits(normals[movable], room[movable]))[::2] @ basis.T)
        return np.vstack(steps)
