"""A deployed node in a private run: how it opens its rows, and what it does with the released models."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from flwr.supercore.utils import get_flwr_home

from fl_opzo.arrays import Arrays, Floats
from fl_opzo.data.declared.layout import Layout
from fl_opzo.data.declared.rows import read_declared
from fl_opzo.errors import InputError
from fl_opzo.flower.node_config import SOURCE, NodeConfig
from fl_opzo.records import Columns, unpack
from fl_opzo.runs import migrate
from fl_opzo.runs.keeping import table_files
from fl_opzo.settings.options import USUAL_DELTA, Settings, parse
from fl_opzo.tasks.base import Site, discreetly, tell_site
from fl_opzo.tasks.private import kept
from fl_opzo.tasks.private.ledger import Ledger
from fl_opzo.tasks.private.site import PrivateSite
from fl_opzo.tasks.tables.model import TableModel

# A server that chose these could make a row the header, and so its cells the public names of columns.
_OWNERS_ALONE = ("header-row", "sheet", "encoding")


def open_private(node: NodeConfig, told: dict[str, Any]) -> PrivateSite:
    if node.own.client and not node.options.clients:
        raise InputError(
            f"{SOURCE} has a client column, and a name that is read off the rows gives one away. Add the names that "
            "may leave the site, such as clients='north,south'."
        )
    ignored = [key for key in _OWNERS_ALONE if told.get(key) and key not in node.given]
    tell_site(f"The server's {key} is ignored. To use one, set it in the node config." for key in ignored)
    told = {key: value for key, value in told.items() if key not in _OWNERS_ALONE}
    layout, ledger = Layout(parse(Settings, told | node.given).checked()), _ledger(node)
    return PrivateSite(discreetly(lambda: read_declared(node.own.data, layout, node.options.clients)), ledger)


def receive_released(site: Site, delivered: Columns, store: Callable[[Arrays, Floats], None]) -> None:
    """Fit the site's own models, and `store` their files and numbers.

    Once the delivery is checked, whatever happens may depend on a row. So only the site hears of it.
    """
    assert isinstance(site, PrivateSite)
    model = unpack(TableModel, delivered)
    kept.require_valid(site, model)
    try:
        model = kept.kept_model(site, model)
    except Exception as error:
        tell_site([f"Its own models couldn't be fitted, so it keeps the released ones: {error}"])
    try:
        store(table_files(model), model.in_user_units()[1])
    except (Exception, SystemExit) as error:
        tell_site([f"Its own models couldn't be stored: {type(error).__name__}: {error}"])


def _ledger(node: NodeConfig) -> Ledger | None:
    """Only a node that trusts the server may be without one."""
    if not node.options.ledger:
        return None
    path = Path(node.options.ledger).expanduser()
    if not path.is_absolute():
        raise InputError(f"{SOURCE}: ledger must be a full path, or a start from another folder would find none.")
    ledger = Ledger(path.resolve(), node.own.delta or USUAL_DELTA, node.own.epsilon)
    if (unnamed := migrate.unnamed_ledger(get_flwr_home(), node.own.data)).exists():
        ledger.begin_with(unnamed)
    return ledger
