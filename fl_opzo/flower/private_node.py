"""A deployed node in a private run: how it opens its rows, and what it does with the released models."""

from pathlib import Path
from typing import Any

from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import read_declared
from fl_opzo.flower.node_config import NodeConfig
from fl_opzo.settings.options import USUAL_DELTA, Settings, parse
from fl_opzo.tasks.private.ledger import Ledger
from fl_opzo.tasks.private.site import PrivateSite
from fl_opzo.tasks.site import discreetly, tell_site

# A server that chose these could make a row the header, and so its cells the public names of columns.
_OWNERS_ALONE = ("header-row", "sheet", "encoding")


def open_private(node: NodeConfig, told: dict[str, Any]) -> PrivateSite:
    ignored = [key for key in _OWNERS_ALONE if told.get(key) and key not in node.given]
    tell_site(f"The server's {key} is ignored. To use one, set it in the node config." for key in ignored)
    told = {key: value for key, value in told.items() if key not in _OWNERS_ALONE}
    layout = Layout(parse(Settings, told | node.given).checked())
    ledger = None
    if node.options.ledger:
        ledger = Ledger(Path(node.options.ledger).expanduser(), node.own.delta or USUAL_DELTA, node.own.epsilon)
    return PrivateSite(discreetly(lambda: read_declared(node.own.data, layout)), ledger)
