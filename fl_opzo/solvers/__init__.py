"""Private: each solver does a client's work from loss values, and pools on the server what the clients measure."""

from fl_opzo.records import Kinds
from fl_opzo.solvers.adaptive.solver import Adaptive
from fl_opzo.solvers.base import Solver
from fl_opzo.solvers.descent.solver import Descent
from fl_opzo.solvers.own import Own
from fl_opzo.solvers.sphere.fixed import Fixed
from fl_opzo.solvers.sphere.standardized import Standardized
from fl_opzo.solvers.surrogate.solver import Surrogate

SOLVERS = Kinds[Solver](Adaptive, Standardized, Fixed, Descent, Own, Surrogate)
