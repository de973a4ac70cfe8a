"""`fit`, `tune`, `demo` and `resume`, from options by their long names: for the command line and for the Flower App."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fl_opzo.errors import InputError
from fl_opzo.runs import execution
from fl_opzo.runs.execution import Venue
from fl_opzo.runs.folder import RunFolder, read_summary
from fl_opzo.runs.session import Observer
from fl_opzo.settings.files import DEMO_DATA, read_config, with_absolute_inputs
from fl_opzo.settings.options import Settings, parse
from fl_opzo.sites.opening import Brief, open_site

# Finds and describes the sites. A resumed run says which clients it expects.
Meet = Callable[[Settings, Sequence[str]], Venue]

_DEMO = {
    "data": DEMO_DATA,
    "client": "site",
    "target": "y",
    "lams": "0,0.1,0.3,1,3,inf",
    "batch": 32,
    "budget": 6000,
    "rounds": 40,
    "engine": "ray",
}


def meet_here(settings: Settings, expected: Sequence[str]) -> Venue:
    return execution.venue_of(open_site(Brief.of(settings)), settings)


def settings_from(values: dict[str, Any], config: str | None = None) -> Settings:
    """Options given directly override the config file's."""
    stored = read_config(Path(config)) if config else {}
    if "lams" in values and "lam" not in values:
        stored.pop("lam", None)
    if "data" in values or "problem" in values:
        stored.pop("data", None), stored.pop("problem", None)
    parse(Settings, values)
    return parse(Settings, stored | with_absolute_inputs(values)).checked()


def demo_options(values: dict[str, Any]) -> dict[str, Any]:
    """The demo's options under the given ones. Without `out` it takes the first free folder."""
    folders = (Path("runs", f"demo-{number}" if number > 1 else "demo").absolute() for number in itertools.count(1))
    return _DEMO | {"out": str(next(folder for folder in folders if not folder.exists()))} | values


def run(settings: Settings, observer: Observer, meet: Meet = meet_here) -> dict[str, Any]:
    """Returns the summary."""
    if not settings.out:
        raise InputError("Name the run folder with --out.")
    execution.require_out(settings)
    if DEMO_DATA in settings.data:
        from fl_opzo.sites.synthetic import NOTICE

        observer.notice(NOTICE)
    venue = meet(settings, ())
    return execution.begin(settings, venue, execution.study_of(settings, venue), observer).summary


def resume(run: Path, placement: dict[str, Any], observer: Observer, meet: Meet = meet_here) -> dict[str, Any]:
    with RunFolder.open(run.resolve()) as folder:
        if summary := read_summary(folder.path):
            folder.take_home()
            observer.notice("The run is already finished, so there is nothing to resume.")
            return summary
        state, _ = loaded = folder.load()
        settings = execution.stored_settings(folder, state, placement)
        venue = meet(settings, state.identity.clients)
        return execution.go_on(
            settings, venue, lambda: execution.study_of(settings, venue, state.basis), folder, loaded, observer
        ).summary
