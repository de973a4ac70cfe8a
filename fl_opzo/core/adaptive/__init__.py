"""The schedule for losses of unknown scale and shape."""

from collections.abc import Callable

from fl_opzo.core.arrays import Floats, Words
from fl_opzo.core.messages import Reply, Request
from fl_opzo.core.standardized import Standardized as Adaptive

__all__ = ["Adaptive", "answer"]


def answer(loss: Callable[[Floats], float], stream: Words, request: Request, row: int, reply: Reply) -> None:
    """Calibrate or slide for the client in `row`, and fill that row of the reply's last, average and learned."""
    raise NotImplementedError
