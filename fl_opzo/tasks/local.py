"""A site that has the user's own local step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from fl_opzo.errors import InputError
from fl_opzo.settings.options import Settings
from fl_opzo.solvers.messages import Reply, Request, Solve
from fl_opzo.tasks.base import Roster, Site
from fl_opzo.tasks.functions.imported import Imported

_FINGERPRINT = "the local step"


class _WithLocal:
    stateful = True

    def __init__(self, site: Site, step: Callable[..., Any] | Imported) -> None:
        self._site, self._step = site, step
        self.task, self.Setup, self.clients = site.task, site.Setup, site.clients

    @property
    def fingerprint(self) -> dict[str, str]:
        return self._site.fingerprint | {_FINGERPRINT: "own"}

    def describe(self) -> Any:
        return self._site.describe()

    def answer(self, setup: Any, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        local = self._step.find() if isinstance(self._step, Imported) else self._step, self.clients
        own = [replace(request, local=local) if isinstance(request, Solve) else request for request in requests]
        return self._site.answer(setup, own, workers)

    def select(self, clients: Sequence[str]) -> "_WithLocal":
        return _WithLocal(self._site.select(clients), self._step)


def with_local(site: Site, step: Callable[..., Any] | str | None) -> Site:
    """`step` is a function, or its name as module:function."""
    if not isinstance(step, str):
        return cast(Site, _WithLocal(site, step)) if step else site
    imported = Imported(step, str(Path.cwd()), {})
    try:
        imported.find()
    except Exception as error:
        raise InputError(f"The local step {step} can't be imported: {type(error).__name__}: {error}.") from None
    return cast(Site, _WithLocal(site, imported))


def name_of(step: object) -> str | None:
    """As the option `local` has it."""
    if step is None or isinstance(step, str):
        return step
    if not callable(step):
        raise InputError(f"local is a {type(step).__name__}. Give a function (f, problem, rng) -> model.")
    return f"{getattr(step, '__module__', None)}:{getattr(step, '__qualname__', type(step).__name__)}"


def with_sites_local(settings: Settings, roster: Roster) -> Settings:
    """Nodes may bring a local step that the server was told nothing of."""
    if settings.local or _FINGERPRINT not in roster.fingerprint:
        return settings
    return replace(settings, local="node:own").checked()
