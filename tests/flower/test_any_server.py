"""A private site against a server that sends requests of its own.

The usual server's messages are changed in every field, and sent to two sites whose tables differ by one odd row. With
the noise switched off, the replies may differ only in their sums, by no more than the ledger was charged for. With the
noise on, each sum must get its own.
"""

import dataclasses
import itertools
import json
import math
import random
import shutil
import zlib
from dataclasses import replace

import numpy as np
import pytest
import tomli_w
from flwr.app import Context, Message, RecordDict

from fl_opzo.flower import client, client_app
from fl_opzo.flower.records import from_records as read
from fl_opzo.flower.records import to_records
from fl_opzo.records import pack, unpack
from fl_opzo.runs.wire import FromNode
from fl_opzo.tasks.private import gate, kept
from fl_opzo.tasks.private.site import PrivateSite
from fl_opzo.tasks.tables.model import TableModel
from tests.data import neighbours
from tests.flower.grid import FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")
COLUMNS = neighbours.COLUMNS | {"note": {"levels": ["well", "zebrafever"]}}
ROWS = [row | {"site": "north"} for row in neighbours.usual_rows(24)]
ONE_OF_A_KIND = ROWS[0] | {"note": "zebrafever", "y": 10.0}  # without it, a fit at home is singular
NODE = {"client": "site", "clients": "north", "epsilon": 1000, "delta": 0.1}
OPTIONS = {
    "holdout": [0, 0.9],
    "missing": ["drop"],
    "case": ["keep"],
    "target": ["ward", "y>9.9", "note"],
    "na": [["zebrafever"]],
    "client": [["note"]],
    "names": [["site", "age", "code", "ward", "day", "y", "note", "a", "b"]],
    "header-row": [["2"]],
    "separator": [["space"]],
    "sheet": [["all"]],
    "features": [["note"]],
    "time": ["day"],
    "epsilon": [None, 1e-3],
    "columns": [COLUMNS | {"seen": COLUMNS["day"]}, COLUMNS | {"zebrafever": COLUMNS["age"]}],
}


def odd_values(value):
    """What a field may hold instead. The first of an array's and of a shape's has one more axis."""
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, float):
        return [0.0, -value, math.nan, math.inf, 1e-14, 1e-12, 1e300, value / 100]
    if isinstance(value, int):
        return [-1, 0, 2**40]
    if isinstance(value, str):
        return ["", "poisson", "softmax"]
    if isinstance(value, np.ndarray):
        others = [value.ravel()[:-1], np.repeat(value, 2, axis=0) if value.ndim else value, value * 0]
        if value.dtype.kind == "f":
            others += [value * math.nan, value * 1e-200, -value, (value + 1) * 1e90, value.astype(np.float32)]
        return [value[None], *others]
    if isinstance(value, tuple) and value and isinstance(value[0], int):
        return [(1, *value), (), (value[0] + 1,), (10**12,)]
    return [()] if isinstance(value, tuple) and value else []


def fields_of(value, path=()):
    """The path and the value of each field, at any depth."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from fields_of(getattr(value, field.name), (*path, field.name))
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from fields_of(part, (*path, key))
    else:
        yield path, value


def changed(value, path, new):
    if not path:
        return new
    if isinstance(value, dict):
        return value | {path[0]: changed(value[path[0]], path[1:], new)}
    return replace(value, **{path[0]: changed(getattr(value, path[0]), path[1:], new)})


def variants(value):
    return [changed(value, path, new) for path, old in fields_of(value) for new in odd_values(old)]


def with_more_axes(request):
    """A reply of two axes, together with each array that could fill it."""
    wider = replace(request, wanted={name: (1, *shape) for name, shape in request.wanted.items()})
    return [changed(wider, path, old[None]) for path, old in fields_of(wider) if isinstance(old, np.ndarray)]


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    """One of each kind of message that the usual server sends."""
    folder = tmp_path_factory.mktemp("usual")
    (folder / "columns.toml").write_text(tomli_w.dumps({"columns": COLUMNS}))
    node = NODE | {"data": str(neighbours.write(folder / "t.csv", ROWS)), "ledger": str(folder / "ledger.jsonl")}
    run = {"target": "y", "columns": str(folder / "columns.toml"), "epsilon": 100, "rounds": 4, "nodes": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fl_opzo.flower.exchange._DEPLOYED_PAUSE", 0.0)
        patch.setattr(gate, "urandom", np.random.default_rng(0).bytes)
        serve(grid := FakeGrid([node | {"out": str(folder / "own")}]), run | {"out": str(folder / "run")})
    orders = [replace(order, requests=(request,)) for order in grid.calls for request in order.requests]
    return [*{kind_of(order): order for order in orders}.values(), grid.calls[0], grid.calls[-1]]


def kind_of(order):
    return order.requests[0].kind


def requests(usual):
    """Well formed or not: in the request, in its setup, and in the options by which the site reads its rows."""
    for order in usual[:-1]:
        yield order
        yield from (replace(order, options=order.options | {key: one}) for key in OPTIONS for one in OPTIONS[key])
        for request in order.requests:
            yield from (replace(order, requests=(one,)) for one in (*variants(request), *with_more_axes(request)))
            yield replace(order, requests=(request, replace(request, wanted={})))
    slopes = next(order for order in usual[:-2] if kind_of(order) == "slopes")
    yield from (replace(slopes, setup=pack(one)) for one in variants(unpack(PrivateSite.Setup, slopes.setup)))


def deliveries(usual):
    """Also with no pull to the mean and no centring, so that the fit at home depends on every row."""
    order = usual[-1]
    model = unpack(TableModel, order.delivery.released)
    model = changed(model, ("setup", "schema", "means"), 0 * model.schema.means)
    for dispersion in (model.home.dispersion, 0.0, 5e-324):
        fragile = replace(model, home=replace(model.home, dispersion=dispersion, learned=False))
        others = [changed(fragile, ("models",), one) for one in odd_values(model.models)]
        others += [replace(fragile, home=home) for home in variants(fragile.home)]
        others += random.Random(0).sample(variants(fragile), 20)
        yield from (replace(order, delivery=replace(order.delivery, released=pack(one))) for one in (fragile, *others))


class Node:
    """Its ledger starts empty for each message, so that the whole limit is open."""

    def __init__(self, folder, rows, suffix):
        folder.mkdir()
        self.ledger, self.run = folder / "ledger.jsonl", int(folder.name)  # a process keeps each run's site open
        self.config = NODE | {"data": str(neighbours.write(folder / f"t.{suffix}", rows)), "ledger": str(self.ledger)}
        self.config["out"] = str(folder / "own")
        self.app = client_app(on_model=self.on_model)

    @staticmethod
    def on_model(context, name, model):
        """An app's own code may fail on a row too."""
        if zlib.crc32(model.tobytes()) % 2:
            raise ValueError(f"strange model {model}")

    def reply(self, content):
        for path in self.ledger.parent.glob("ledger.jsonl*"):
            if path.is_file():
                path.unlink()
            else:
                shutil.rmtree(path)
        return self.app(Message(content, 7, "query"), Context(self.run, 7, self.config, RecordDict(), {})).content

    @property
    def charged(self):
        lines = self.ledger.read_text().splitlines() if self.ledger.exists() else ()
        return [json.loads(line) for line in lines]


def sums_of(content):
    return [reply.found["sums"] for reply in read(content, FromNode).replies if "sums" in reply.found]


def form_of(content):
    """All of a reply but the values of its sums."""
    values = {key: len(one) if key.endswith(".sums") else one for key, one in content["fl-opzo"].items()}
    return values, {key: array.shape for key, array in content["arrays"].items()}, dict(content["metrics"])


def silence(patch):
    patch.setattr(gate, "exact_noise", lambda deviation, shape: np.zeros(shape, np.int64))


def compare(without, having, orders):
    """Returns how many messages were answered, and the noise of all sums in units of its deviation."""
    answered, draws = 0, []
    for order in orders:
        try:
            content = to_records(order)
        except (TypeError, ValueError):  # no message can hold it
            continue
        with pytest.MonkeyPatch.context() as patch:
            silence(patch)
            first, second = without.reply(content), having.reply(content)
        assert form_of(first) == form_of(second), f"the replies differ in form: {order}"
        answered += not read(first, FromNode).error
        if not sums_of(first):
            continue
        noisy = having.reply(content)
        for line, before, after, seen in zip(having.charged, *map(sums_of, (first, second, noisy)), strict=True):
            moved = np.linalg.norm((after - before) / line["deviation"])
            assert moved <= math.sqrt(line["cost"]), f"a row moved the sums further than was charged for: {order}"
            own = ((seen - after) / line["deviation"]).ravel()
            assert len(np.unique(own.round(9))) == len(own), f"some sums share their noise: {order}"
            draws += own.tolist()
    return answered, np.array(draws)


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    FakeGrid([])  # Flower makes messages only within a run
    monkeypatch.setattr(gate, "urandom", np.random.default_rng(0).bytes)
    monkeypatch.setattr(client, "_opened", {})
    names = itertools.count()
    return lambda *tables, suffix="csv": [Node(tmp_path / str(next(names)), rows, suffix) for rows in tables]


@pytest.mark.parametrize(("place", "suffix"), list(enumerate(["csv", "xlsx", "parquet"])))
def test_replies_differ_only_by_the_gates_noise(usual, nodes, place, suffix):
    """Each format gets a third of the changed messages, and each of its odd rows a share of those."""
    orders = list(requests(usual))[place::3]
    tables = [[*ROWS, ONE_OF_A_KIND], *neighbours.neighbours(ROWS, seed=place, count=7)]
    without, *others = nodes(ROWS, *tables, suffix=suffix)
    each = [compare(without, one, usual[:-1] + orders[at :: len(others)]) for at, one in enumerate(others)]
    answered, draws = sum(count for count, _ in each), np.concatenate([own for _, own in each])
    assert len(orders) > 200 and 100 < answered < len(orders)
    assert abs(draws.mean()) < 4 / math.sqrt(len(draws)) and abs(draws.std() - 1) < 3 / math.sqrt(len(draws))


def test_no_delivery_shows_a_row(usual, nodes):
    orders = list(deliveries(usual))
    answered, _ = compare(*nodes(ROWS, [*ROWS, ONE_OF_A_KIND]), orders)
    assert 20 < answered < len(orders)


def test_the_comparison_catches_sums_that_share_their_noise(usual, nodes, monkeypatch):
    def shared(rows, clips, length, cost, draw):
        return release(rows, clips, length, cost, lambda deviation, shape: draw(deviation, (shape[0], 1)))

    release = gate.release
    monkeypatch.setattr(gate, "release", shared)
    with pytest.raises(AssertionError, match="share their noise"):
        compare(*nodes(ROWS, [*ROWS, ONE_OF_A_KIND]), usual[:-1])


def test_the_comparison_catches_a_delivery_that_fails_on_a_row(usual, nodes, monkeypatch):
    def unguarded(site, delivered, store):
        store({}, kept.kept_model(site, unpack(TableModel, delivered)).models)

    monkeypatch.setattr("fl_opzo.flower.private_node.receive_released", unguarded)
    with pytest.raises(AssertionError, match="differ in form"):
        compare(*nodes(ROWS, [*ROWS, ONE_OF_A_KIND]), deliveries(usual))
