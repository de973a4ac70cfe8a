"""Deployed nodes in runs that aren't private: whom they serve, what stays at the site, and what still works."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest

from fl_opzo.errors import InputError, RunError
from fl_opzo.flower import OPZOSA
from fl_opzo.flower.records import from_records
from fl_opzo.records import pack, unpack
from fl_opzo.runs.wire import FromNode
from fl_opzo.tasks import TASKS
from tests.flower.cases import LOSSES, flags, models, problem, summary, zeros
from tests.flower.grid import FakeGrid, serve

pytestmark = pytest.mark.usefixtures("prompt")

TRUST = {"trust-server": True}
BY_WARD = TRUST | {"client": "ward"}
RUN = {"target": "cost", "lam": 1, "budget": 300, "rounds": 2}
# Every planted word holds the one, and every planted number is one of the others.
WORD, NUMBERS = "zebra", (31337.0, -27183.0, 8675.309)
COLUMNS = """[columns]
age = { low = 0, high = 40000 }
cost = { low = 0, high = 40000 }
lab = { low = 0, high = 40000 }
illness = { levels = ["flu", "cold", "rare"] }
"""


class Listener(FakeGrid):
    """Keeps all that the nodes replied."""

    def __init__(self, configs):
        super().__init__(configs)
        self.answers = []

    def _reply(self, message):
        reply = super()._reply(message)
        self.answers.append(from_records(reply.content, FromNode))
        return reply

    @property
    def text(self):
        return " ".join(str(pack(answer).values) for answer in self.answers).lower()

    @property
    def numbers(self):
        records = list(map(pack, self.answers))
        scalars = [x for one in records for column in one.values.values() for x in column if not isinstance(x, str)]
        return np.concatenate([scalars, *(array.ravel() for one in records for array in one.arrays.values())])

    @property
    def descriptions(self):
        described = [answer for answer in self.answers if answer.description.values]
        return [unpack(TASKS[answer.task].load().Description, answer.description) for answer in described]

    def planted(self):
        """Those of the planted cells that it heard, also rounded outward to three digits."""
        numbers = [*NUMBERS, 31400.0, -27200.0, 8680.0]
        heard = [number for number in numbers if np.isclose(self.numbers, number, rtol=1e-9).any()]
        return heard + re.findall(rf"{WORD}\w*|(?<![\w.])(?:31,?337|27,?183|8,?675\.3)", self.text)


def patients(site, rows=60, seed=0):
    rng = np.random.default_rng([seed, ord(site)])
    age = rng.integers(18, 90, rows)
    return pd.DataFrame(
        {
            "ward": np.resize([f"{site}1", f"{site}2"], rows),
            "age": age,
            "illness": rng.choice(["flu", "cold"], rows),
            "visits": rng.integers(0, 3, rows),
            "lab": rng.normal(5, 1, rows).round(2),
            "cost": 50 * age + rng.integers(0, 2000, rows),
        }
    ).astype(object)


class World:
    """Two sites, whose tables a test may change before it runs."""

    def __init__(self, folder):
        self.folder, self.tables, self._runs = folder, {site: patients(site) for site in "ab"}, itertools.count()
        self.columns = str(folder / "columns.toml")
        (folder / "columns.toml").write_text(COLUMNS)

    def files(self, **form):
        for site, table in self.tables.items():
            table.to_csv(self.folder / f"{site}.csv", index=False, **form)
        return [self.folder / f"{site}.csv" for site in self.tables]

    def deploy(self, node=BY_WARD, data=None, **options):
        self.grid = Listener([node | {"data": str(path)} for path in data or self.files()])
        self.out = self.folder / f"run{next(self._runs)}"
        serve(self.grid, RUN | {"out": str(self.out)} | options)
        return self.out

    def locally(self, cli, data=None, **options):
        out = self.folder / f"run{next(self._runs)}"
        ended = cli("fit", *(data or self.files()), *flags(RUN | {"client": "ward"} | options), "--out", out)
        assert ended.status == 0, ended.err
        return out


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def coefficients(run):
    return pd.read_csv(run / "models.csv", index_col="client")


def remarks(run):
    return " ".join([*summary(run)["notices"], *summary(run)["warnings"]])


# The node config


@pytest.mark.parametrize(
    ("node", "run", "message"),
    [
        (TRUST | {"min-row": 9}, {}, "unknown key 'min-row'. Did you mean 'min-rows'?"),
        ({"trust_sever": True}, {}, "Did you mean 'trust-server'?"),
        ({}, {}, "Add epsilon and ledger, .* or trust-server=true"),
        ({"trust-server": False}, {}, "serves no rows"),
        (TRUST, {"client": "ward"}, "only a node says which column names its clients"),
        (BY_WARD, {"client": "illness"}, "refuses client='illness'"),
    ],
)
def test_a_node_refuses_before_it_says_anything(world, node, run, message):
    with pytest.raises(InputError, match=message):
        world.deploy(node, **run)
    assert not any(answer.clients or answer.fingerprint for answer in world.grid.answers)


def test_a_task_needs_trust_and_a_problem_does_not(tmp_path):
    with pytest.raises(InputError, match="serves nothing until the node config has trust-server=true"):
        serve(FakeGrid([{"task": "no.such:task"}]), {"out": str(tmp_path / "run")})
    serve(FakeGrid([{"problem": str(problem(tmp_path))}]), {"budget": 200, "rounds": 2, "out": str(tmp_path / "run")})
    assert list(coefficients(tmp_path / "run").index) == ["east", "north", "south"]


def test_a_node_with_its_own_loader_may_have_any_keys():
    strategy = OPZOSA(budget=200, solver="ps")
    strategy.start(FakeGrid([{"data": "mine", "min-row": "many"}], lambda context: LOSSES), zeros(), 2)
    assert list(strategy.models) == list(LOSSES)


# Planted cells


def plant(table, rng):
    """A few marked cells and rows in random places, none of them in five rows."""

    def some(most=4):
        return rng.choice(len(table), rng.integers(1, most + 1), replace=False)

    table = table.assign(name=[f"{WORD}name{row}" for row in range(len(table))], sparse=None)
    table.loc[some(1), "sparse"] = NUMBERS[2]
    table.loc[some(1), rng.choice(["age", "cost", "visits", "lab"])] = NUMBERS[0]
    table.loc[some(1), rng.choice(["age", "cost", "visits"])] = NUMBERS[1]
    for column in rng.choice(["illness", "age", "visits", "lab", "cost", "sparse"], 2, replace=False):
        table.loc[some(), column] = rng.choice([f"{WORD}{column}", f"12 {WORD}s", f"{WORD.upper()}, said she"])
    small = table.iloc[:6].assign(ward=[f"{WORD}ward"] * 3 + [f"{WORD.title()}ward", f"{WORD}lost", f"{WORD}other"])
    small = small.assign(illness=f"{WORD}pox", age=50, visits=1, lab=5.0, sparse=None, cost=[900] * 4 + [None, 900])
    table.loc[some(2), "illness"] = f"{WORD}pox"  # common, but only with the rows of small clients
    return pd.concat([small, table]).sample(frac=1, random_state=rng.integers(99)).reset_index(drop=True)


RUNS = [
    {},
    {"holdout": 0},
    {"holdout": 0.02, "time": "lab"},
    {"features": "name,sparse,age,illness"},
    {"categorical": "age,visits,lab,sparse"},
    {"categorical": "cost"},
    {"target": "cost>31336"},
    {"target": f"illness=={WORD}pox"},
    {"target": "illness"},
    {"target": "visits", "loss": "softmax"},
    {"target": "visits", "loss": "poisson", "exposure": "age"},
    {"target": "name"},
    {"target": "sparse"},
    {"target": ""},
    {"missing": "drop", "drop": "sparse"},
    {"case": "keep", "decimal": "comma"},
    {"header-row": 3, "target": ""},
    {"header-row": 0, "names": "name,age,illness,visits,lab,cost,ward,sparse"},
    {"separator": "space", "encoding": "cp037"},
    {"drop": "flu,a1,b1,a2,b2,cold", "target": "flu"},
    {"columns": True},
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("run", RUNS, ids=json.dumps)
def test_no_planted_cell_leaves_a_site(world, run, seed):
    rng = np.random.default_rng([seed, RUNS.index(run)])
    world.tables = {site: plant(patients(site, seed=seed), rng) for site in "ab"}
    node = TRUST if seed == 2 else BY_WARD
    if seed == 2:  # the wards are labels then, and their rows stay
        world.tables = {site: table[~table.ward.str.lower().str.contains(WORD)] for site, table in world.tables.items()}
    try:
        world.deploy(node, **run | ({"columns": world.columns} if "columns" in run else {}))
    except InputError:  # some of these runs make no sense, and refusals must keep the cells too
        assert run not in RUNS[:2]
    assert any(answer.clients or answer.error or answer.withheld for answer in world.grid.answers)
    assert not world.grid.planted()


def test_the_search_finds_planted_cells_in_a_simulation(world, monkeypatch):
    monkeypatch.setattr("fl_opzo.flower.client._simulated", lambda context: True)
    world.tables["a"].loc[0, ["illness", "cost"]] = WORD, NUMBERS[0]
    grid = Listener([{"partition-id": 0, "num-partitions": 1}])
    serve(grid, RUN | {"data": str(world.files()[0]), "client": "ward", "holdout": 0, "out": str(world.folder / "run")})
    assert {WORD, 31400.0, "31337"} <= set(grid.planted())


@pytest.mark.parametrize("more", [{}, {"features": "name,age,illness,lab"}, {"target": "visits"}])
def test_limits_of_zero_let_small_clients_and_rare_labels_through_and_no_cell(world, more):
    table = world.tables["a"] = world.tables["a"].assign(name=[f"{WORD}{row}" for row in range(60)])
    table.loc[0, ["ward", "illness", "age", "visits", "cost"]] = "alone", "plague", *NUMBERS[:2], NUMBERS[0]
    table.loc[1, "lab"] = f"{WORD}word"
    table.loc[2, "illness"] = NUMBERS[2]
    world.tables["b"]["name"] = None
    run = world.deploy(BY_WARD | {"min-rows": 0, "min-count": 0}, **more)
    assert "alone" in coefficients(run).index and "illness=plague" in coefficients(run).columns
    assert not world.grid.planted()


def test_a_site_of_two_rows_takes_no_part_whatever_its_limits(world):
    world.tables["a"] = world.tables["a"][:2]
    assert list(coefficients(world.deploy(BY_WARD | {"min-rows": 0}, holdout=0)).index) == ["b1", "b2"]


@pytest.mark.parametrize("declared", [False, True])
def test_the_names_of_withheld_files_stay(world, declared, caplog):
    folder, table = world.folder / "site", world.tables["a"].drop(columns="ward")
    folder.mkdir()
    for name, rows in {"north": table[:30], "south": table[30:], f"{WORD}ward": table[:3]}.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    table[:9].assign(cost=None).to_csv(folder / f"{WORD}empty.csv", index=False)
    (folder / f"letter to {WORD}.pdf").touch()
    run = world.deploy(TRUST, [folder], columns=world.columns if declared else "")
    assert list(coefficients(run).index) == ["north", "south"]
    assert not world.grid.planted()
    assert f"{WORD}ward" in caplog.text


def test_the_name_of_a_withheld_sheet_stays(world):
    table, path = world.tables["a"].drop(columns="ward"), world.folder / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, rows in {"north": table[:30], "south": table[30:], WORD: table[:3]}.items():
            rows.to_excel(book, sheet_name=name, index=False)
    assert list(coefficients(world.deploy(TRUST | {"sheet": "all"}, [path])).index) == ["north", "south"]
    assert not world.grid.planted()


# Headers


@pytest.mark.parametrize("columns", [["name", "illness", "age", "cost"], ["name", "illness", "ward"]])
@pytest.mark.parametrize("target", ["flu", ""])
def test_a_first_row_is_not_sent_as_the_header(world, columns, target):
    table = world.tables["a"].assign(name=[f"{WORD}{row}" for row in range(60)])
    table.loc[0, ["illness", "age", "cost"]] = "flu", "pending", NUMBERS[0]
    world.tables = {"a": table[columns]}
    with pytest.raises(InputError, match=r"header of 'a\.csv' may be a row of data.*set header-row"):
        world.deploy(TRUST, world.files(header=False), target=target)
    assert not world.grid.planted()


def test_a_server_that_names_a_rows_cells_does_not_get_that_row(world):
    table = world.tables["a"] = world.tables["a"].assign(name=[f"{WORD}{row}" for row in range(60)])
    table.loc[0, ["illness", "ward", "cost"]] = "flu", "a1", NUMBERS[0]
    with pytest.raises(InputError, match="may be a row of data"):
        world.deploy(TRUST, world.files()[:1], target="flu", drop="a1")
    assert not world.grid.planted()


def test_an_owner_may_vouch_for_a_header_of_numbers(world):
    world.tables = {site: table.rename(columns={"lab": "0.5"}) for site, table in world.tables.items()}
    with pytest.raises(InputError, match="may be a row of data"):
        world.deploy()
    assert "0.5" in coefficients(world.deploy(BY_WARD | {"header-row": 1})).columns


def test_the_servers_names_serve_only_nodes_without_a_client_column(world):
    names = ",".join(world.tables["a"].columns)
    assert list(coefficients(world.deploy(TRUST, world.files(header=False), names=names)).index) == ["a", "b"]
    with pytest.raises(InputError, match="can't read its files"):
        world.deploy(BY_WARD, world.files(header=False), names="illness,age,ward,visits,lab,cost")


def test_the_server_is_told_that_its_header_row_was_not_followed(world):
    run = world.deploy(**{"header-row": 3})
    assert "a.csv was read with header-row='1', not '3'. Only the site can set that" in remarks(run)


# The two limits


def test_what_leaves_obeys_both_limits_among_the_training_rows(world):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        table = patients("a", 120, seed)
        table["ward"] = [f"w{number}" for number in rng.integers(0, 16, 120)]
        table["illness"] = [f"i{number}" for number in rng.geometric(0.3, 120)]
        table["job"] = [f"j{number}" for number in rng.integers(0, 14, 120)]
        world.tables = {"a": table}
        world.deploy(target="illness", features="job", budget=2000)
        [site] = world.grid.descriptions
        assert site.training_rows.min() >= 5 and len(site.clients) < 16
        assert min(rows for column in site.columns.values() for rows in column.word_levels.values()) >= 5


@pytest.mark.parametrize("declared", [False, True])
def test_a_comparison_singles_out_no_few_rows(world, declared):
    world.tables["a"].loc[:2, "cost"] = 20000
    with pytest.raises(InputError, match="only one value"):
        world.deploy(target="cost>19999", columns=world.columns if declared else "")


def test_a_rare_class_is_left_out_and_the_others_are_learned(world):
    world.tables["a"].loc[:2, "visits"] = 7
    run = world.deploy(target="visits", loss="softmax", budget=2000)
    assert summary(run)["classes"] == ["0", "1", "2"] and summary(run)["rows"] == 117
    assert "a.csv: its site leaves out some cells or rows that are too rare" in remarks(run)


def test_a_rare_declared_level_is_as_a_missing_cell(world):
    heard = []
    for cell in ("rare", None):
        world.tables["a"].loc[:3, "illness"] = cell
        world.deploy(columns=world.columns)
        heard.append(np.sort(world.grid.numbers))
    np.testing.assert_array_equal(*heard)


@pytest.mark.parametrize("declared", [False, True])
def test_a_clients_few_numbers_are_as_missing_cells(world, declared):
    table, found = world.tables["a"], []
    for cells in ([4.5, 5.5, 6.5], None):
        table.loc[table.ward == "a1", "lab"] = None
        table.loc[[0, 2, 4], "lab"] = cells
        found.append(models(world.deploy(columns=world.columns if declared else "")))
    assert found[0] == found[1]


@pytest.mark.parametrize("declared", [False, True])
def test_two_numbers_among_a_clients_gaps_change_no_reply_whatever_the_limits(world, declared):
    table, heard = world.tables["a"], []
    for cells in ([4.5, 5.5], [1.25, 9.0]):
        table.loc[table.ward == "a1", "lab"] = None
        table.loc[[0, 2], "lab"] = cells
        world.deploy(BY_WARD | {"min-rows": 0}, holdout=0, columns=world.columns if declared else "")
        heard.append(np.sort(world.grid.numbers))
    np.testing.assert_array_equal(*heard)


def test_a_site_with_a_client_of_one_row_tells_no_means_for_its_gaps(world):
    world.tables["a"].loc[0, "ward"] = "alone"
    world.deploy(BY_WARD | {"min-rows": 0})
    fills = {
        answer.clients: reply.found["fills"].any()
        for answer in world.grid.answers
        for reply in answer.replies
        if "fills" in reply.found
    }
    assert fills == {("a1", "a2", "alone"): False, ("b1", "b2"): True}


def test_a_rare_number_is_missing_where_other_sites_make_its_column_categories(world):
    world.tables["b"].loc[:11, "visits"] = "4+"
    world.tables["b"].loc[12:23, "visits"] = 3
    found = []
    for cell in (3, None):
        world.tables["a"].loc[:1, "visits"] = cell
        found.append(models(world.deploy(holdout=0)))
    assert found[0] == found[1] and "visits=3" in found[0]


def test_a_label_leaves_in_no_rare_spelling(world):
    world.tables["a"].loc[:5, "illness"] = ["MUMPS", "MUMPS", "Mumps", "Mumps", "MUmps", "mUMPS"]
    assert "illness=mumps" in coefficients(world.deploy(holdout=0)).columns


def test_no_score_is_that_of_one_held_out_row(world, cli):
    world.tables["a"]["ward"] = [f"a{row // 10}" for row in range(60)]
    world.tables["b"]["ward"] = ["b0"] * 10 + ["b1"] * 50
    world.tables = {site: table[["ward", "age", "cost"]] for site, table in world.tables.items()}
    runs = world.deploy(holdout=0.1), world.locally(cli, holdout=0.1)
    deployed, local = (pd.read_csv(run / "clients.csv", index_col="client").score for run in runs)
    np.testing.assert_allclose(deployed[:6], np.sqrt(np.mean(local[:6] ** 2)))
    assert np.isnan(deployed["b0"]) and deployed["b1"] == local["b1"]
    assert "1 held-out rows at absent clients have no score" in remarks(runs[0])


def test_tuning_ends_where_no_site_gives_a_score(world):
    world.tables = {site: patients(site, 10)[["age", "cost"]] for site in "abc"}
    run = world.deploy(TRUST, holdout=0.1, lam="auto", budget=3000)
    assert summary(run)["score"] is None and "3 held-out rows at absent clients have no score" in remarks(run)


# What still works


@pytest.mark.parametrize("options", [{}, {"target": "illness"}, {"target": "cost>3500"}, {"categorical": "visits"}])
def test_an_ordinary_table_gives_the_models_of_one_machine(world, cli, options):
    for table in world.tables.values():
        table.loc[:3, "lab"] = None
        table["weight"] = [f"{60 + row} kg" for row in range(60)]
    assert models(world.deploy(**options)) == models(world.locally(cli, **options))


@pytest.mark.parametrize("options", [{}, {"target": "cost>3500"}, {"loss": "poisson"}])
def test_declared_columns_give_the_models_of_one_machine(world, cli, options):
    options = options | {"columns": world.columns}
    assert models(world.deploy(**options)) == models(world.locally(cli, **options))


@pytest.mark.parametrize("target", ["cost", "visits"])
def test_rare_numbers_train_as_the_numbers_that_they_are(world, cli, target):
    for table in world.tables.values():
        table["flag"] = np.resize([0, 1, 1], 60)
    world.tables["a"].loc[:1, ["visits", "flag"]] = 9
    runs = world.deploy(**(options := {"target": target, "holdout": 0, "not-na": "9"})), world.locally(cli, **options)
    assert models(runs[0]) == models(runs[1])
    assert "'9.0'" not in world.grid.text


def test_pooled_moments_give_the_scales_and_the_correlation_of_one_machine(world, cli):
    world.tables["a"].loc[0, "ward"] = "alone"
    for table in world.tables.values():
        table["bill"] = table.cost + 100 * table.lab
    runs = world.deploy(BY_WARD | {"min-rows": 0}), world.locally(cli)
    np.testing.assert_allclose(*map(coefficients, runs), rtol=1e-5)
    deployed, local = (re.findall(r"'bill' nearly equals the target \(.*?\)", remarks(run)) for run in runs)
    assert deployed == local != []


def test_row_numbers_and_counts_are_still_noticed(world):
    numbers = np.random.default_rng(0).permutation(120) + 7001
    for table, own in zip(world.tables.values(), np.split(numbers, 2), strict=True):
        table["line"] = own
    run = world.deploy(target="visits")
    assert "Left out 'line': a row identifier" in remarks(run) and "'cost'" not in remarks(run)
    assert "The target 'visits' looks like counts" in remarks(run)
    assert not np.isin([7001, 7120], world.grid.numbers).any()


@pytest.mark.parametrize("declared", [False, True])
def test_predict_uses_the_client_column_that_the_nodes_chose(world, cli, declared):
    (world.folder / "columns.toml").write_text(COLUMNS + 'ward = { levels = ["a1", "a2", "b1", "b2"] }')
    run = world.deploy(columns=world.columns if declared else "")
    assert cli("predict", run, world.folder / "a.csv", "--out", world.folder / "predicted.csv").err == ""
    assert list(pd.read_csv(world.folder / "predicted.csv").model) == list(world.tables["a"].ward)


def test_predict_still_warns_of_strange_values(world, cli):
    run, new = world.deploy(), world.folder / "new.csv"
    assert cli("predict", run, world.folder / "a.csv", "--out", world.folder / "usual.csv").err == ""
    for age in (999, -1):
        world.tables["a"].assign(age=[age, *[50] * 59]).to_csv(new, index=False)
        warning = " ".join(cli("predict", run, new, "--out", world.folder / f"{age}.csv").err.split())
        assert f"{age} lies far outside what the run saw (about 0 to" in warning


def test_a_common_word_among_numbers_is_named_without_its_row(world, caplog):
    world.tables["a"].loc[:9, "lab"] = "pending"
    with pytest.raises(InputError, match=r"a\.csv, column 'lab': 'pending' is not a number.*--na 'pending'"):
        world.deploy()
    assert "a.csv, row 2, column 'lab': 'pending'" in caplog.text


def test_a_negative_count_is_refused_without_its_row(world):
    world.tables["b"].loc[5, "cost"] = -3
    with pytest.raises(InputError, match=r"b\.csv, column 'cost': a count can't be negative"):
        world.deploy(loss="poisson")


# PyTorch


def examples(labels):
    import torch

    class Named(torch.utils.data.TensorDataset):
        classes = ["cat", "dog", WORD]  # noqa: RUF012

    return Named(torch.randn(len(labels), 2, generator=torch.Generator().manual_seed(0)), torch.tensor(labels))


def task(odd_label=2):
    import torch

    return torch.nn.Linear(2, 3), {"a": examples([0, 1] * 20 + [odd_label]), f"{WORD}ward": examples([2] * 5)}


def mislabelled_task():
    return task(int(NUMBERS[0]))


def crashing_task():
    def loss(outputs, targets):
        raise ValueError(WORD)

    return *task(), loss


def test_a_task_keeps_its_small_clients_and_the_names_of_its_rare_classes(tmp_path):
    pytest.importorskip("torch")
    grid = Listener([TRUST | {"task": f"{__name__}:task"}])
    serve(grid, {"budget": 60, "rounds": 2, "out": str(tmp_path / "run")})
    assert grid.descriptions[0].class_names == {"a": ("cat", "dog", "")}
    assert not grid.planted()


@pytest.mark.parametrize(("name", "cell"), [("mislabelled_task", "31337"), ("crashing_task", WORD)])
def test_a_tasks_errors_stay_in_its_log(tmp_path, caplog, name, cell):
    pytest.importorskip("torch")
    grid = Listener([TRUST | {"task": f"{__name__}:{name}"}])
    with pytest.raises((InputError, RunError), match="Its own log has the cause"):
        serve(grid, {"budget": 60, "rounds": 2, "out": str(tmp_path / "run")})
    assert cell in caplog.text and not grid.planted()
