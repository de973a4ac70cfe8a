"""Carrying a run out on a site in this process: by the local loop, or through the Strategy on Ray."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fl_opzo.problem.names import known_by_numbers
from fl_opzo.runs import opening
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run
from fl_opzo.settings.options import Settings
from fl_opzo.tasks import TASKS, open_site
from fl_opzo.tasks.base import Roster
from fl_opzo.tasks.site import Site, usual_workers


def complete(run: Run, site: Site) -> Run:
    with run:
        if run.settings.engine == "ray":
            from fl_opzo.flower.ray.launcher import run_on_ray

            run_on_ray(run, site)
        else:
            workers = run.settings.workers or usual_workers(site)
            while run.requests:
                run.advance(site.answer(run.task.setup, run.requests, workers))
            run.finish("local")
    return run


def begin_on(site: Site, settings: Settings, observer: Observer) -> Run:
    roster = Roster.of(site)
    return Run.begin(TASKS[site.task].load().merge(settings, roster, None), roster, observer)


def fit(settings: Settings, observer: Observer) -> None:
    here = _Here()
    complete(opening.begin(settings, here.meet, observer), here.site)


def resume(path: Path, placement: dict[str, Any], observer: Observer) -> None:
    here = _Here()
    if run := opening.resume(path, placement, here.meet, observer):
        complete(run, here.site)


class _Here:
    site: Site

    def meet(self, settings: Settings, expected: Sequence[str]) -> Roster:
        self.site = open_site(settings)
        if known_by_numbers(self.site.clients, expected):
            self.site = getattr(self.site, "numbered", self.site)
        return Roster.of(self.site)
