"""A deployed node in a run that isn't private. Its smallest clients, its rarest labels and single cells stay there."""

from dataclasses import replace
from typing import Any

from fl_opzo.flower.node_config import NodeConfig
from fl_opzo.settings.options import Settings, parse
from fl_opzo.tasks import open_site
from fl_opzo.tasks.site import Site, discreetly


def open_trusting(node: NodeConfig, told: dict[str, Any]) -> tuple[Site | None, int]:
    """The node's site, unless it is left without clients, and how many clients it withholds."""
    settings = replace(parse(Settings, told | node.given), min_count=node.options.min_count)
    site = discreetly(lambda: open_site(settings)) if settings.data else open_site(settings)
    large = site.with_rows(node.options.min_rows)
    return (site.select(large) if large else None), len(site.clients) - len(large)
