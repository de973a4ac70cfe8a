"""PyTorch models as a researcher uses them: noise, the paper's settings, baselines and metrics."""

import math
from collections import Counter

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402
from torch.nn.utils import parameters_to_vector  # noqa: E402

import fl_opzo.torch  # noqa: E402
from tests.api.test_local_step import descent  # noqa: E402


def clients(count=3, examples=120, shift=0):
    """Three classes that a line separates. With a `shift`, each client numbers them differently."""
    torch.manual_seed(0)
    centres, labels = 1.5 * torch.eye(3, 6), torch.randint(3, (count, examples))
    return [(centres[y] + 0.4 * torch.randn(examples, 6), (y + shift * m) % 3) for m, y in enumerate(labels)]


def network():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(6, 12), nn.ReLU(), nn.Linear(12, 3))


def accuracy(result, datasets):
    return np.mean([(result.model(m)(x).argmax(1) == y).float().mean() for m, (x, y) in enumerate(datasets)])


def vector(module):
    return parameters_to_vector(module.parameters()).detach()


@pytest.mark.parametrize("options", [{"noise": 0.001}, {"noise": 1.0}, {"paired": False}], ids=str)
def test_a_network_learns_under_one_point_noise(options):
    result = fl_opzo.torch.fit(network(), clients(), budget=400, **options)
    assert accuracy(result, clients()) > 0.93 and result.history[-1]["held_out_loss"] < 0.4


def test_a_losss_own_draws_are_never_replayed_and_its_outputs_are_still_probed():
    draws = []

    def loss(outputs, targets):
        noise = torch.randn(len(targets))
        draws.append(noise[0].item())
        return functional.cross_entropy(outputs, targets, reduction="none") + 0.3 * noise

    result = fl_opzo.torch.fit(network(), clients(), loss, budget=300, perturb="outputs")
    assert len(set(draws)) == len(draws) and accuracy(result, clients()) > 0.93


def test_overwhelming_noise_is_not_cancelled():
    result = fl_opzo.torch.fit(network(), clients(), budget=200, noise=1e4)
    assert accuracy(result, clients()) < 0.8 and result.warnings


@pytest.mark.parametrize("paired", [True, False])
def test_only_paired_passes_share_their_examples(paired):
    batches, model = [], nn.Linear(6, 3)
    model.register_forward_pre_hook(lambda _, inputs: batches.append(inputs[0].sum().item()))
    fl_opzo.torch.fit(model, clients(1, 2000), budget=400, holdout=0, perturb="weights", paired=paired)
    assert np.median(list(Counter(batches).values())) == 1 if not paired else len(set(batches)) < len(batches) / 3


def test_fedavg_with_gradients_and_a_step_is_the_textbooks():
    """Each batch is a client's whole data set, so nothing is left to chance."""
    datasets, model, expected = clients(examples=16, shift=1), network(), network()
    for _ in range(4):
        ends = []
        for x, y in datasets:
            own = network()
            own.load_state_dict(expected.state_dict())
            for _ in range(5):
                own.zero_grad()
                functional.cross_entropy(own(x), y).backward()
                torch.optim.SGD(own.parameters(), 0.1).step()
            ends.append(vector(own))
        nn.utils.vector_to_parameters(torch.stack(ends).mean(0), expected.parameters())
    options = {"method": "fedavg", "gradients": True, "step": 0.1, "local_steps": 5, "rounds": 4, "holdout": 0}
    result = fl_opzo.torch.fit(model, datasets, **options)
    torch.testing.assert_close(vector(result.model(1)), vector(expected), atol=1e-5, rtol=0)
    assert (result.method, result.lam, result.rounds) == ("fedavg", math.inf, 4)


@pytest.mark.parametrize("gradients", [False, True])
def test_where_clients_disagree_ditto_and_fine_tuning_beat_fedavg(gradients):
    datasets = clients(shift=1)
    fedavg, ditto = (
        fl_opzo.torch.fit(network(), datasets, budget=600, method=name, gradients=gradients)
        for name in ("fedavg", "ditto")
    )
    x, y = datasets[1]
    assert accuracy(fedavg, datasets) < 0.6 and accuracy(ditto, datasets) > 0.9 and ditto.evaluations <= 600
    assert (fedavg.adapt((x, y), lam=0)(x).argmax(1) == y).float().mean() > 0.9
    assert torch.equal(vector(fedavg.adapt((x, y))), vector(fedavg.model()))


def test_under_a_strong_pull_dittos_models_are_fedavgs_of_the_round_before():
    datasets, options = clients(examples=16), {"gradients": True, "step": 0.1, "local_steps": 3, "holdout": 0}
    ditto = fl_opzo.torch.fit(network(), datasets, lam=1e6, method="ditto", rounds=6, **options)
    fedavg = fl_opzo.torch.fit(network(), datasets, method="fedavg", rounds=5, **options)
    torch.testing.assert_close(vector(ditto.model(0)), vector(fedavg.model()), atol=1e-4, rtol=0)


@pytest.mark.parametrize("norm", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "paper", "smoothing": 0.1, "local_steps": 10, "rounds": 30, "lam": 10},
        {"local": descent, "budget": 600},
        {"method": "mirror-descent", "budget": 600},
        {"smoothing": 0.3, "budget": 300},
        {"local_steps": 6, "rounds": 20},
        {"step": 0.3, "budget": 300},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_papers_settings_train_a_module(options, norm):
    torch.manual_seed(0)
    model = nn.Sequential(nn.BatchNorm1d(6, affine=False) if norm else nn.Identity(), nn.Linear(6, 3))
    result = fl_opzo.torch.fit(model, clients(), **options)
    assert accuracy(result, clients()) > 0.85 and result.rounds == options.get("rounds", result.rounds)
    assert not norm or 0.4 < result.model(0)[0].running_var[0] < 1


def test_a_seed_names_a_batch_for_a_local_step():
    values = []

    def local(f, problem, rng):
        values.extend(f(problem.start, seed) for seed in (1, 2, 1, None, None))
        return problem.start

    fl_opzo.torch.fit(network(), clients(1), local=local, rounds=1)
    assert values[0] == values[2] and len(set(values)) == 4


def test_metrics_see_all_held_out_examples_and_reach_the_history_the_callback_and_the_folder(tmp_path):
    seen, datasets = [], clients(examples=200)
    metrics = {"right": lambda outputs, y: (outputs.argmax(1) == y).float().mean(), "size": lambda _, y: len(y)}
    result = fl_opzo.torch.fit(
        network(), datasets, budget=800, metrics=metrics, callback=lambda r: seen.append(r.held_out), out=tmp_path / "r"
    )
    scored = [row for row in result.history if row["held_out_loss"] is not None]
    assert len(scored) > 10 and all(row["held_out_size"] == 40 for row in scored)
    assert all(row["held_out_right"] == pytest.approx(row["held_out_accuracy"]) for row in scored)
    assert len(seen) == result.rounds and all(one.keys() == {"loss", "accuracy", "right", "size"} for one in seen)
    assert seen[-1]["loss"] == scored[-1]["held_out_loss"]
    assert fl_opzo.torch.load(tmp_path / "r", network()).history == result.history


@pytest.mark.parametrize(
    ("metrics", "message"),
    [([len], "by one-word names"), ({"loss": len}, "another name"), ({"f1": lambda outputs, _: outputs}, "'f1' fails")],
)
def test_a_bad_metric_is_named(metrics, message):
    with pytest.raises(ValueError, match=message):
        fl_opzo.torch.fit(network(), clients(), budget=100, metrics=metrics)


@pytest.mark.parametrize("holdout", [0.2, 0])
def test_only_a_starved_run_is_told_that_it_fell_short(holdout):
    from sklearn.datasets import load_digits

    x, y = map(torch.tensor, load_digits(return_X_y=True))
    datasets = [(x[m::2].float() / 16, y[m::2]) for m in range(2)]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    starved, usual = (fl_opzo.torch.fit(model, datasets, budget=budget, holdout=holdout) for budget in (150, None))
    assert "still falling" in starved.warnings[0] and not usual.warnings


def test_a_config_that_an_earlier_version_wrote_stays_paired():
    from fl_opzo.runs import migrate

    written = dict.fromkeys(("task", "perturb", "gradients", "solver", "schedule", "fraction", "quorum"), "")
    assert migrate.steps(written | {"paired": False})["paired"]
    assert not migrate.steps(written | {"paired": False, "noise": 0.0})["paired"]
    assert not migrate.steps({"task": "", "paired": False})["paired"]
