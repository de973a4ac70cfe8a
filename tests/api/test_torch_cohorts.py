"""PyTorch runs in which a few of many clients take part in each round."""

import json
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402

import fl_opzo.torch  # noqa: E402
from fl_opzo.methods.crowd import drawn  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short")

CENTRES = torch.randn(4, 8, generator=torch.Generator().manual_seed(0))


def examples(client, count=20, *, swapping=False):
    """A `swapping` client calls two of the four classes by each other's names."""
    own = torch.Generator().manual_seed(client + 1)
    labels = torch.randint(4, (count,), generator=own)
    inputs = CENTRES[labels] + 0.7 * torch.randn(count, 8, generator=own)
    return inputs, torch.where((labels < 2) & (swapping and client % 2 == 1), 1 - labels, labels)


class Lazy(Sequence):
    def __init__(self, count):
        self.count, self.opened = count, set()

    def __len__(self):
        return self.count

    def __getitem__(self, client):
        self.opened.add(client)
        return examples(client)


def network(*between):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 16), *between, nn.ReLU(), nn.Linear(16, 4))


def accuracy(model):
    inputs, labels = examples(10**6, 500)
    return float((model(inputs).argmax(1) == labels).float().mean())


def vector(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def sliding(f, problem, rng):
    u = problem.start.copy()
    for _ in range(problem.evaluations // 2):
        e, seed = rng.standard_normal(u.size), int(rng.integers(1000))
        u -= 0.02 * ((f(u + 0.01 * e, seed) - f(u - 0.01 * e, seed)) / 0.02 * e + problem.pull(u))
    return u


def test_a_run_opens_and_stores_only_those_that_it_draws(tmp_path):
    clients = Lazy(20_000)
    result = fl_opzo.torch.fit(network(), clients, holdout=0, fraction=5 / 20_000, rounds=20, out=tmp_path)
    table = pd.read_csv(tmp_path / "clients.csv")
    assert table.turns.value_counts().to_dict() == {0: 19_900, 1: 100}
    assert len(clients.opened) <= 112 and len(list((tmp_path / "models").iterdir())) == 100
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 1.5e6

    absent, present = table.client[table.turns == 0].iloc[0], table.client[table.turns == 1].tolist()
    for one in (result, fl_opzo.torch.load(tmp_path, network())):
        assert torch.equal(vector(one.model(absent)), vector(one.model()))
        models = torch.stack([vector(one.model(m)) for m in present])
        assert torch.allclose(models.mean(0), vector(one.model()), atol=1e-5) and models.std(0).max() > 1e-3
        assert accuracy(one.model()) > accuracy(lambda x: -torch.cdist(x, CENTRES)) - 0.03  # the best there is


@pytest.mark.parametrize(
    "options",
    [
        {"gradients": True},
        {"noise": 0.1},
        {"lam": math.inf},
        {"lam": {"2.*": 0, "*": math.inf}},
        {"method": "fedavg"},
        {"method": "ditto"},
        {"method": "opzosa", "lam": 0.3},
        {"local": sliding},
    ],
    ids=lambda options: str(options)[:30],
)
def test_clients_that_never_took_part_get_a_good_model(options):
    result = fl_opzo.torch.fit(network(), Lazy(500), holdout=0, fraction=0.01, rounds=25, **options)
    assert np.mean([accuracy(result.model(m)) for m in range(20)]) > 0.85


def test_a_norms_statistics_follow_the_weights():
    result = fl_opzo.torch.fit(network(nn.BatchNorm1d(16)), Lazy(500), holdout=0, fraction=0.01, rounds=25)
    model, inputs = result.model(), examples(10**6, 500)[0]
    assert accuracy(model) > 0.9
    assert torch.allclose(model[1].running_mean, model[0](inputs).mean(0), atol=0.25)


@pytest.mark.parametrize(("lam", "cohort"), [(0.0, 3), (1.0, 3), (1.0, 1), (1.0, 12), (0.03, 12), (math.inf, 3)])
def test_cohorts_end_at_the_optimum_of_all(lam, cohort):
    """f_m = ½(x - c_m)², so x_m = (c_m + λ·c̄)/(1 + λ)."""
    targets, model = torch.linspace(3, 7, 12), nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)
    datasets = [(torch.ones(4, 1), target.repeat(4)) for target in targets]
    options = {"lam": lam, "budget": 800, "rounds": 480 // cohort, "holdout": 0, "fraction": cohort / 12}
    result = fl_opzo.torch.fit(model, datasets, lambda outputs, y: (outputs[:, 0] - y) ** 2 / 2, **options)
    optimum = targets.mean() + (targets - targets.mean()) / (1 + lam)
    assert torch.allclose(torch.cat([vector(result.model(m)) for m in range(12)]), optimum, atol=0.15)


def test_tuning_finds_that_personal_models_pay(tmp_path):
    datasets = [examples(m, 40, swapping=True) for m in range(100)]
    result = fl_opzo.torch.tune(network(), datasets, [0.1], fraction=0.05, rounds=40, out=tmp_path)
    assert result.verdict.startswith("Personalization was worth it")
    loaded = fl_opzo.torch.load(tmp_path, network())
    for name in ("alone", "shared"):
        for client in (None, 7):
            assert torch.equal(*(vector(getattr(one, name).model(client)) for one in (result, loaded)))


@pytest.mark.parametrize("saving", [True, False], ids=["Ctrl-C", "a kill"])
def test_an_interrupted_run_ends_with_the_same_bits(tmp_path, monkeypatch, saving):
    """After a kill, the checkpoint is many turns old, and its offsets must not have been written over."""

    def interrupt(report):
        if report.round == 6:
            monkeypatch.setattr("fl_opzo.runs.journal.Journal._save_if_due", lambda journal: None)
        if report.round == 36:
            if not saving:
                monkeypatch.setattr("fl_opzo.runs.journal.Journal.save", lambda journal: None)
            raise KeyboardInterrupt

    def fit(name, **more):
        return fl_opzo.torch.fit(network(), Lazy(16), fraction=0.25, rounds=40, budget=200, out=tmp_path / name, **more)

    monkeypatch.setattr("fl_opzo.runs.journal._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("fl_opzo.runs.journal._WORK_FOR_EACH_SAVE", 0)
    with pytest.raises(KeyboardInterrupt):
        fit("cut", callback=interrupt)
    monkeypatch.undo()
    resumed, straight = fit("cut", callback=lambda report: None), fit("whole", callback=lambda report: None)
    assert json.loads((tmp_path / "cut" / "summary.json").read_text())["resumed_from_round"] == (36 if saving else 6)
    assert resumed.history == straight.history
    assert all(torch.equal(vector(resumed.model(m)), vector(straight.model(m))) for m in range(16))
    assert (tmp_path / "whole" / "offsets.bin").stat().st_size <= 4 * 16 * vector(network()).numpy().nbytes


def test_damaged_offsets_are_named(tmp_path):
    def interrupt(report):
        if report.round == 5:
            raise KeyboardInterrupt

    options = {"fraction": 0.5, "budget": 200, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        fl_opzo.torch.fit(network(), Lazy(4), callback=interrupt, **options)
    (file := tmp_path / "offsets.bin").write_bytes(bytes(file.stat().st_size))
    with pytest.raises(ValueError, match=r"offsets\.bin is missing or damaged"):
        fl_opzo.torch.fit(network(), Lazy(4), **options)


def test_a_report_keeps_the_models_of_its_round():
    reports, seen = [], []

    def note(report):
        reports.append(report)
        seen.append(report._models())

    fl_opzo.torch.fit(network(), Lazy(8), fraction=0.5, rounds=20, budget=150, callback=note)
    assert all(np.array_equal(report.models, models) for report, models in zip(reports, seen, strict=True))


def test_the_budget_pays_for_turns_and_not_for_rounds():
    options = {"fraction": 0.1, "budget": 150, "holdout": 0}
    chosen = fl_opzo.torch.fit(network(), Lazy(20), **options)
    for rounds in (chosen.rounds, 100):
        result = fl_opzo.torch.fit(network(), Lazy(20), rounds=rounds, **options)
        assert result.rounds == rounds and 120 < result.evaluations <= 150
    with pytest.raises(ValueError, match="too small"):
        fl_opzo.torch.fit(network(), Lazy(20), rounds=200, **options)


def test_all_have_a_turn_before_any_has_another():
    turns, pairs = np.zeros(10, int), Counter()
    for round_ in range(300):
        cohort = drawn(turns, 3, 0, round_)
        turns[cohort] += 1
        pairs[tuple(cohort[:2])] += 1
        assert len(set(cohort)) == 3 and np.ptp(turns) <= 1
    assert len(pairs) > 30


@pytest.mark.parametrize(
    ("clients", "size", "options", "message"),
    [
        (10**9, 4, {"fraction": 1e-8}, "the limit is 1,000,000"),
        (10_000, 1000, {}, "so lower fraction"),
        (10_000, 1000, {"fraction": 0.9}, "9,000 client"),
        (10_000, 1000, {"fraction": 0.001, "rounds": 900}, r"9,000 clients need 0\.3 GB"),
    ],
)
def test_limits_are_refused_before_the_clients_are_opened(monkeypatch, clients, size, options, message):
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 10**8}))
    with pytest.raises(ValueError, match=message):
        fl_opzo.torch.fit(nn.Linear(8, size), lazy := Lazy(clients), **options)
    assert len(lazy.opened) <= 12


def test_a_method_that_holds_every_client_can_check_its_models():
    result = fl_opzo.torch.fit(network(), Lazy(50), method="mirror-descent", fraction=0.1, rounds=20, step=5.0)
    assert result.rounds == 20 and result.warnings
