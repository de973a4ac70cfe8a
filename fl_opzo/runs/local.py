"""The local engine: one site, in this process."""

from collections.abc import Sequence
from typing import Any

from fl_opzo.core.messages import Reply, Request
from fl_opzo.methods.cohort import Cohort
from fl_opzo.sites.site import Site


class LocalEngine:
    def __init__(self, site: Site, workers: int) -> None:
        self._site, self._workers = site, workers
        self.warnings: list[str] = []

    def ask(self, setup: Any, requests: Sequence[Request]) -> list[Reply]:
        return self._site.answer(setup, requests, self._workers)

    def train(self, setup: Any, cohort: Cohort) -> None:
        while not cohort.done:
            cohort.advance(self.ask(setup, cohort.requests()))
