"""Carrying a run out on a site in this process: by the local loop, or through the Strategy on Ray."""

from pathlib import Path
from typing import Any

from fl_opzo.runs import migrate, opening
from fl_opzo.runs.checkpoint import Checkpoint
from fl_opzo.runs.journal import Observer
from fl_opzo.runs.run import Run
from fl_opzo.settings.options import Settings
from fl_opzo.tasks import open_site
from fl_opzo.tasks.base import Roster, Site, Task, usual_workers
from fl_opzo.tasks.functions.sameness import require_same_losses


def complete(run: Run, site: Site) -> Run:
    if run.stored:
        return run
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


def open_on(site: Site, settings: Settings, observer: Observer) -> Run:
    return opening.open_run(
        settings, lambda settings, stored: opening.merged(settings, Roster.of(site), stored), observer
    )


def recheck(site: Site, task: Task, roster: Roster, stored: Checkpoint | None) -> None:
    """Refuse to go on with functions that have changed. Other clients or files get their own refusal."""
    if not (stored and (training := stored.unfinished)):
        return
    if stored.identity.clients == roster.clients and roster.fingerprint.items() <= stored.identity.fingerprint.items():
        require_same_losses(site, task, training, str(task.settings.out))


def fit(settings: Settings, observer: Observer) -> None:
    """The commands `fit`, `tune` and `demo`."""
    opening.require_new(settings, observer)
    _complete_here(settings, observer)


def resume(path: Path, options: dict[str, Any], observer: Observer) -> None:
    if settings := opening.settings_to_resume(path, options, observer):
        _complete_here(settings, observer)


def _complete_here(settings: Settings, observer: Observer) -> None:
    site: Site

    def prepare(settings: Settings, stored: Checkpoint | None) -> tuple[Task, Roster]:
        nonlocal site
        site = open_site(settings)
        if stored:
            site = migrate.site_of(site, stored)
        task, roster = opening.merged(settings, Roster.of(site, settings), stored)
        if settings.problem:
            recheck(site, task, roster, stored)
        return task, roster

    run = opening.open_run(settings, prepare, observer)  # which calls `prepare`
    complete(run, site)
