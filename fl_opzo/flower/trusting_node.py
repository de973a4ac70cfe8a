"""A deployed node in a run that isn't private. Its smallest clients, its rarest labels and single cells stay there."""

from typing import Any

from fl_opzo.flower.node_config import NodeConfig
from fl_opzo.settings.data import OWNERS_FORM_OPTIONS
from fl_opzo.settings.options import Settings, parse
from fl_opzo.settings.sharing import Limits
from fl_opzo.tasks import open_site
from fl_opzo.tasks.base import Site
from fl_opzo.tasks.local import with_local
from fl_opzo.tasks.modules import require_torch


def open_trusting(node: NodeConfig, told: dict[str, Any]) -> tuple[Site | None, int]:
    """The node's site, unless it is left without clients, and how many clients it withholds."""
    ignored = set(OWNERS_FORM_OPTIONS)
    if node.own.client:  # with names of its own, the server could give any column the client column's name
        ignored.add("names")
    settings = parse(Settings, {key: value for key, value in told.items() if key not in ignored} | node.given)
    limits = Limits(node.options.min_rows, node.options.min_count)
    if settings.data:
        from fl_opzo.tasks.tables import discreet as tables

        site, withheld = tables.open_discreetly(settings, node.own, limits, node.options.clients)
    elif settings.task:
        require_torch()
        from fl_opzo.tasks.modules import discreet as modules

        site, withheld = modules.open_discreetly(settings, limits)
    else:
        return open_site(settings), 0
    return site and with_local(site, settings.local), withheld
