"""A study of a PyTorch model: test sets, curves, baselines, the reference, newcomers and stored results."""

import io
import json
import math

import pandas as pd
import pytest

torch = pytest.importorskip("torch")

from safetensors.torch import load_file  # noqa: E402
from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402

from fl_opzo.torch import fit, load, tune  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short")


def sites(seed, count=60):
    """Each has its own labels for the same three blobs."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (3, count), generator=generator)
    inputs = 3 * functional.one_hot(labels, 4) + torch.randn(3, count, 4, generator=generator)
    return {name: (inputs[m], (labels[m] + (m == 2)) % 3) for m, name in enumerate("abc")}


DATA, TEST = sites(0), sites(1, 40)


def model(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 8).requires_grad_(False), nn.BatchNorm1d(8), nn.Linear(8, 3))


def task():
    return {"model": model(), "datasets": DATA, "test": TEST}


@torch.no_grad()
def loss_of(result, datasets=TEST):
    return sum(functional.cross_entropy(result.model(name)(x), y).item() for name, (x, y) in datasets.items()) / 3


def same(one, other):
    return all(map(torch.equal, one.state_dict().values(), other.state_dict().values()))


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    run = tmp_path_factory.mktemp("tuned") / "run"
    return tune(model(), DATA, budget=400, test=TEST, out=run), run


def test_the_test_sets_give_the_scores_of_the_returned_models(tuned):
    result, run = tuned
    summary = json.loads((run / "summary.json").read_text())
    assert summary["score"]["by_client"] == pytest.approx(loss_of(result), rel=1e-4) and "120 test" in result.verdict
    for name, lam in (("alone", 0), ("shared", math.inf)):
        baseline = getattr(result, name)
        assert summary["verdict"]["against"][name]["score"] == pytest.approx(loss_of(baseline), rel=1e-4)
        assert baseline.history[-1]["held_out_loss"] == pytest.approx(loss_of(baseline), rel=1e-4)
        assert {row["lam"] for row in baseline.history} == {baseline.lam} == {lam}
    assert same(result.shared.model("a"), result.shared.model("c")) and loss_of(result.alone) < loss_of(result.shared)


def test_nothing_is_trained_or_chosen_on_the_test_sets(tuned):
    other = tune(model(), DATA, budget=400, test={"b": (TEST["a"][0], TEST["c"][1])})
    assert other.path == tuned[0].path and all(same(other.model(name), tuned[0].model(name)) for name in DATA)


def test_fit_with_test_sets_trains_on_all_and_scores_about_twenty_rounds(tmp_path):
    result = fit(model(), DATA, budget=1600, test=list(TEST.values()), gradients=True, out=tmp_path)
    assert list(pd.read_csv(tmp_path / "clients.csv").training_rows) == [60] * 3
    history = pd.read_csv(tmp_path / "history.csv")
    assert 18 <= history.held_out_accuracy.count() <= 22 < len(history)
    assert [row["held_out_loss"] is None for row in result.history] == list(history.held_out_loss.isna())
    assert "Held-out accuracy" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"test": {"d": TEST["a"]}}, "'d', which datasets lacks"),
        ({"test": [TEST["a"]]}, "1 data sets for 3 clients"),
        ({"test": {"a": (TEST["a"][0], TEST["a"][1] + 1)}}, "test set of client 'a': example .* has the label 3"),
        ({"gradients": True, "loss": lambda o, y: (o.argmax(1) != y).float()}, "can't be backpropagated"),
        ({"gradients": True, "perturb": "weights"}, "perturbs nothing"),
        ({"method": "fedzo", "lam": 1}, "one shared model"),
    ],
)
def test_bad_input_is_refused_before_training(options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        fit(model(), DATA, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_step_of_the_reference_counts_as_two_passes():
    passes, net = [], model()
    net.register_forward_hook(lambda module, given, outputs: passes.append(1 + outputs.requires_grad))
    result = fit(net, [DATA["a"]], budget=300, holdout=0, gradients=True)
    assert 280 < sum(passes) <= result.evaluations <= 300 and passes.count(2) > 80 and result.solver == "gradients"


def test_fedzo_trains_one_shared_model_by_its_weights(tmp_path):
    result = fit(model(), [DATA["a"], DATA["b"]], method="fedzo", budget=800, out=tmp_path)
    assert (result.method, result.lam) == ("fedzo", math.inf) and same(result.model(0), result.model(1))
    assert json.loads((tmp_path / "summary.json").read_text())["perturb"] == "weights"
    assert (result.model()(TEST["a"][0]).argmax(1) == TEST["a"][1]).float().mean() > 0.8


def test_a_run_folder_gives_the_result_back(tuned):
    result, run = tuned
    start = model()
    nn.init.zeros_(start[2].weight)
    found = load(run, start)
    assert (found.lam, found.verdict, found.history) == (result.lam, result.verdict, result.history)
    for ours, theirs in ((found, result), (found.alone, result.alone), (found.shared, result.shared)):
        assert all(same(ours.model(name), theirs.model(name)) for name in (*DATA, None))
    assert not start.load_state_dict(load_file(run / "mean.safetensors"), strict=False).unexpected_keys
    torch.testing.assert_close(start.state_dict(), result.model().state_dict())


def test_load_says_what_does_not_fit(tuned, tmp_path):
    with pytest.warns(UserWarning, match="frozen parameters or buffers aren't those of the run"):
        load(tuned[1], model(seed=1))
    with pytest.raises(ValueError, match="the model doesn't"):
        load(tuned[1], nn.Linear(4, 3))
    with pytest.raises(ValueError, match="holds no run"):
        load(tmp_path, model())


def test_a_newcomer_ends_at_its_exact_optimum_under_the_pull(tmp_path):
    def squared(outputs, targets):
        return (outputs[:, 0] - targets) ** 2 / 2

    x, net = DATA["a"][0] / 2, nn.Linear(4, 1, bias=False)
    result = fit(net, [(x, x[:, 0]), (x, x[:, 1])], squared, 0.5, 600, batch=60, holdout=0, out=tmp_path)
    mean = result.model().weight[0].detach()
    exact = torch.linalg.solve(x.T @ x / 60 + 0.5 * torch.eye(4), x.T @ x[:, 2] / 60 + 0.5 * mean)
    for one in (result, load(tmp_path, net, squared)):
        assert (one.adapt((x, x[:, 2])).weight[0] - exact).norm() < 0.1 * (mean - exact).norm()
    with pytest.raises(ValueError, match="loss of your own"):
        load(tmp_path, net).adapt((x, x[:, 2]))


def test_a_newcomer_keeps_what_is_shared_and_gets_its_own_statistics():
    result, (x, y) = fit(model(), DATA, lam={"2.*": 0.01, "*": math.inf}, budget=300), TEST["c"]
    adapted = result.adapt((x + 20, (y + 1) % 3))
    assert torch.equal(adapted[1].weight, result.model()[1].weight)
    assert (adapted(x + 20).argmax(1) == (y + 1) % 3).float().mean() > 0.8


def test_an_interrupted_run_keeps_its_statistics_and_its_curve(tmp_path):
    def interrupt(report):
        if report.round == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(model(), DATA, budget=200, out=tmp_path, callback=interrupt)
    resumed, straight = fit(model(), DATA, budget=200, out=tmp_path), fit(model(), DATA, budget=200)
    assert resumed.history == straight.history and same(resumed.model("a"), straight.model("a"))


def test_a_task_may_return_test_sets(cli, tmp_path):
    ended = cli("fit", "--task", f"{__name__}:task", "--gradients", "--budget", 100, "--out", tmp_path / "run")
    assert "120 test examples" in " ".join(ended.out.split()) and "Backpropagation ran" in ended.out
    assert loss_of(load(tmp_path / "run", model())) < 0.7


@pytest.mark.parametrize(("ids", "names"), [(["south", "north"], ["south", "north"]), ([2, 1], ["1", "0"])])
def test_partitions_keep_their_natural_ids_and_their_numbers(ids, names, tmp_path):
    datasets, partitioner = pytest.importorskip("datasets"), pytest.importorskip("flwr_datasets.partitioner")
    (x, y), parts = DATA["a"], partitioner.NaturalIdPartitioner("site")
    parts.dataset = datasets.Dataset.from_dict(
        {"x": x.tolist(), "label": y.tolist(), "site": ids[:1] * 40 + ids[1:] * 20}
    )
    result = fit(model(), parts, budget=60, holdout=0, out=tmp_path / "new")
    rows = pd.read_csv(tmp_path / "new/clients.csv", dtype={"client": str}, index_col="client").training_rows
    assert list(rows[names]) == [40, 20] and same(result.model(1), result.model(names[0]))

    test = partitioner.NaturalIdPartitioner("site")
    test.dataset = parts.dataset.select(range(40, 47))
    fit(model(), parts, test=test, budget=60, out=tmp_path / "tested")
    scored = pd.read_csv(tmp_path / "tested/clients.csv", dtype={"client": str}, index_col="client").held_out_rows
    assert list(scored[names]) == [0, 7]

    numbered = fit(
        model(), [parts.load_partition(m).remove_columns("site") for m in range(2)], budget=60, out=tmp_path / "old"
    )
    with pytest.warns(UserWarning, match="finished"):
        assert same(fit(model(), parts, budget=60, out=tmp_path / "old").model(1), numbered.model(1))


@pytest.mark.parametrize(("lam", "batch"), [(0, 2), (0.03, 1)])
def test_small_batches_lose_no_model_to_the_last_check(lam, batch):
    for seed in range(4):
        result = fit(start := model(), DATA, lam=lam, batch=batch, budget=250, gradients=True, seed=seed)
        assert not any(torch.equal(result.model(name)[2].weight, start[2].weight) for name in DATA)
        exact = start[0](DATA["a"][0]).var(0)
        assert 0.3 < (result.model("a")[1].running_var / exact).median() < 3


def test_test_examples_without_a_label_or_a_loss_are_left_out_with_a_warning():
    x, y = TEST["a"]
    test = {"a": (x.index_fill(0, torch.tensor(0), math.nan), y), "b": (x, torch.full_like(y, -100))}
    with pytest.warns(UserWarning, match="leave out 41 of 80 test examples"):
        result = fit(model(), DATA, budget=100, test=test)
    plain = functional.cross_entropy(result.model("a")(x[1:]), y[1:]).item()
    assert result.history[-1]["held_out_loss"] == pytest.approx(plain, rel=1e-4)


def test_compare_tells_other_layers_apart(cli, tmp_path):
    for seed, bend in enumerate([nn.ReLU, nn.ReLU, nn.Tanh]):
        fit(nn.Sequential(model(seed), bend()), DATA, budget=50, seed=seed, test=TEST, out=tmp_path / str(seed))
    table = pd.read_csv(io.StringIO(cli("compare", *sorted(tmp_path.iterdir())).out))
    accuracy = pd.read_csv(tmp_path / "2/clients.csv").accuracy
    assert list(table.runs) == [2, 1]
    assert list(table.loc[1, ["accuracy", "worst_tenth_accuracy"]]) == pytest.approx([accuracy.mean(), accuracy.min()])
