"""The last models that were known to be good, for a solver whose steps may turn out too long.

Unlike a check it costs no calls, since it judges each round by the solver's own values.
"""

from fl_opzo.arrays import Floats
from fl_opzo.methods.checks import excused
from fl_opzo.records import record

_CLEAR = 4  # standard errors. The best of many rounds is itself about two too low.
_GIVEN_BACK = 0.25  # the share of the decrease so far that may be lost before the training goes back


@record
class Fallback:
    models: Floats
    values: Floats
    objective: float
    error: float

    def clearly_beats(self, values: Floats, objective: float, error: float, first: float) -> bool:
        """In the losses and in the objective, since either may rise alone while the penalty settles."""
        decrease = max(first - self.objective, 0)
        rise = min(objective - self.objective, float(values.mean() - self.values.mean()))
        chance = excused(_CLEAR * max(self.error, error), _CLEAR * self.error, self.objective, decrease)
        return not rise <= chance + _GIVEN_BACK * decrease
