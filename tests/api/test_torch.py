"""`fl_opzo.torch` and `--task` as a user meets them: inputs, refusals, the run folder and resuming."""

import json
import math
import subprocess
import sys
from collections.abc import Mapping

import pytest

torch = pytest.importorskip("torch")

from safetensors.torch import load_file  # noqa: E402
from torch import nn  # noqa: E402
from torch.utils.data import Subset, TensorDataset  # noqa: E402

import fl_opzo.torch  # noqa: E402
from fl_opzo.cli.main import main  # noqa: E402
from fl_opzo.tasks.modules.site import Given, ModuleSite  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short")

X = torch.randn(40, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
DATA = TensorDataset(X, Y)


def model():
    torch.manual_seed(0)
    made = nn.Sequential(nn.Linear(4, 50), nn.Linear(50, 3))
    made[0].requires_grad_(False)
    return made


def fit(datasets=(DATA, DATA), net=None, **options):
    return fl_opzo.torch.fit(net or model(), datasets, **{"budget": 100} | options)


def weights(result, client=0):
    return list(result.model(client).parameters())[-2].detach()


class ByKeyword(nn.Sequential):
    def forward(self, left, right):
        return {"logits": super().forward(torch.cat([left, right], 1))}


class Whole(nn.Sequential):
    def forward(self, parts):
        return super().forward(torch.cat([parts["left"], parts["right"]], 1))


def test_every_form_of_the_same_examples_gives_the_same_models():
    expected, pairs = weights(fit([DATA])), list(zip(X.double().numpy(), Y.tolist(), strict=True))
    named = [({"left": x[:2], "right": x[2:]}, y) for x, y in DATA]
    columns = [{"features": x, "site": "north", "label": y} for x, y in DATA]
    subset = Subset(TensorDataset(X.flip(0), Y.flip(0)), range(39, -1, -1))
    for data, kind in [
        (pairs, None),
        ((X, Y), None),
        (subset, None),
        (columns, None),
        (named, ByKeyword),
        (named, Whole),
    ]:
        assert torch.equal(weights(fit([data], kind and kind(*model()))), expected)


def test_a_partitioner_gives_the_clients():
    datasets, partitioner = pytest.importorskip("datasets"), pytest.importorskip("flwr_datasets.partitioner")
    parts = partitioner.IidPartitioner(2)
    parts.dataset = datasets.Dataset.from_dict({"features": X.tolist(), "label": Y.tolist()})
    assert torch.equal(weights(fit(parts), 1), weights(fit([(X[:20], Y[:20]), (X[20:], Y[20:])]), 1))


def test_a_share_of_a_site_opens_only_its_own_data_sets():
    opened = []

    class Lazy(Mapping):
        __len__, __iter__ = lambda self: 3, lambda self: iter("abc")

        def __getitem__(self, name):
            opened.append(name)
            return DATA

    share = ModuleSite(Given(model(), Lazy()), 0.2, 0).select(["b"])
    assert share.describe().clients == ("b",) and len(share.fingerprint) == 2 and opened == ["b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"datasets": {"north": DATA, "south": TensorDataset(X[:0], Y[:0])}}, "'south': its data set is empty"),
        (
            {"datasets": [DATA, TensorDataset(X, Y.index_fill(0, torch.tensor(17), 3))]},
            "'1': example 17 has the label 3",
        ),
        ({"datasets": DATA}, "For one client, pass"),
        ({"datasets": []}, "at least one client"),
        ({"datasets": [iter(DATA)]}, "a Dataset that has a length and an index"),
        ({"datasets": [TensorDataset(X)]}, "aren't pairs"),
        ({"datasets": [[(X[i, : 1 + i % 2], 0) for i in range(9)]]}, "the same in all examples"),
        ({"datasets": [DATA, TensorDataset(X[:, :3], Y)]}, r"'1': the model fails .* shape \(16, 3\)"),
        ({"datasets": [TensorDataset(X, X[:, :2])]}, "Give a loss of your own"),
        ({"datasets": [DATA, TensorDataset(X * math.nan, Y)]}, "'1': its loss isn't finite at the start"),
        ({"loss": lambda outputs, targets: outputs}, r"the loss has the shape \(5, 3\)"),
        ({"loss": lambda outputs, targets: None}, "the loss fails"),
        ({"loss": nn.CrossEntropyLoss}, "Give a function"),
        ({"loss": nn.CrossEntropyLoss(), "perturb": "outputs"}, "reduction='none'"),
        ({"lam": {"haed.*": 1}}, r"'haed.\*' matches no trainable parameter. They are '1.weight', '1.bias'"),
        ({"lam": {"1.*": -1}}, "a number from 0 to inf"),
        ({"net": model().requires_grad_(False)}, "nothing to train"),
        ({"net": "resnet"}, "Give a torch.nn.Module"),
        ({"budget": 10}, "A budget of 10 "),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_folder(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        fit(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_an_interrupted_run_ends_with_the_same_bits_and_a_finished_one_is_read_back(tmp_path):
    def interrupt(report):
        if report.round == 5:
            raise KeyboardInterrupt

    datasets, options = {"a/b": DATA, "..": DATA, "c": DATA}, {"budget": 200, "fraction": 0.7}
    with pytest.raises(KeyboardInterrupt):
        fit(datasets, out=tmp_path, callback=interrupt, **options)
    resumed, straight = fit(datasets, out=tmp_path, **options), fit(dict(reversed(datasets.items())), **options)
    with pytest.warns(UserWarning, match="finished"):
        stored = fit(datasets, out=tmp_path, **options)
    assert all(
        torch.equal(weights(one, name), weights(straight, name)) for one in (resumed, stored) for name in datasets
    )
    saved = load_file(tmp_path / "models" / "a%2Fb.safetensors")
    assert saved.keys() == {"1.weight", "1.bias"} and torch.equal(saved["1.weight"], weights(resumed, "a/b"))
    with pytest.raises(ValueError, match="'the data set of c' changed"):
        fit(datasets | {"c": TensorDataset(X + 1, Y)}, out=tmp_path, **options)
    assert fit(datasets, out=tmp_path, **options | {"budget": 300}).evaluations > 250

    (tmp_path / "models" / "notes.txt").write_text("mine")
    fit({"d": DATA}, out=tmp_path, force=True)
    assert {path.name for path in (tmp_path / "models").iterdir()} == {"d.safetensors", "notes.txt"}


def test_frozen_parameters_are_never_sent():
    result = fit([DATA] * 10, nn.Sequential(nn.Linear(4, 2000).requires_grad_(False), nn.Linear(2000, 3)), budget=60)
    assert result.history[-1]["bytes"] < 16 * 6003 * 10 * result.rounds


def test_tune_takes_candidates_by_layer():
    lams = [{"1.bias": 0.01, "*": math.inf}, 1.0]
    result = fl_opzo.torch.tune(model(), [DATA, DATA], lams, budget=60)
    assert [row["lam"] for row in result.path] == lams[::-1]
    assert [result.lam] == [row["lam"] for row in result.path if row["chosen"]]


def test_the_command_line_gives_the_python_calls_models(tmp_path, monkeypatch, capsys):
    from clients.digits import task

    run = tmp_path / "run"
    flags = ["--task", "clients.digits:task", "--budget", "40", "--layer-lams", "3.*=0.01,*=inf", "--out", str(run)]
    assert not main(["fit", *flags])
    torch.manual_seed(0)
    result = fl_opzo.torch.fit(*task(), lam={"3.*": 0.01, "*": math.inf}, budget=40)
    assert torch.equal(load_file(run / "models" / "site3.safetensors")["3.weight"], weights(result, "site3"))
    assert "accuracy" in json.loads((run / "summary.json").read_text())["score"]
    assert "models.csv" not in (run / "report.html").read_text() and not (run / "models.csv").exists()
    assert main(["fit", "--task", "clients.digits:tusk", "--out", str(tmp_path / "other")]) == 2
    assert "tusk" in capsys.readouterr().err


EXITS = """
import sys, torch

class Leaving(torch.nn.Linear):
    def forward(self, x):
        sys.exit(0)

def at_once():
    sys.exit(0)

def later():
    return Leaving(1, 2), [(torch.ones(9, 1), torch.arange(9) % 2)]
"""


@pytest.mark.parametrize(
    ("name", "status", "cause"), [("at_once", 2, "SystemExit: 0"), ("later", 1, "line 6: it called sys.exit(0)")]
)
def test_a_task_that_exits_is_a_failure(name, status, cause, cli, tmp_path, monkeypatch):
    (tmp_path / "task_that_exits.py").write_text(EXITS)
    monkeypatch.syspath_prepend(tmp_path)
    ended = cli("fit", "--task", f"task_that_exits:{name}", "--out", tmp_path / "run")
    assert ended.status == status
    assert cause in " ".join(ended.err.split())


def test_a_model_beyond_the_size_limit_is_told_to_freeze_layers(monkeypatch):
    monkeypatch.setattr("fl_opzo.problem.problem.MOST_NUMBERS", 100)
    with pytest.raises(ValueError, match=r"pass the limit.*freeze layers") as refusal:
        fl_opzo.torch.fit(model(), [DATA, DATA])
    assert "--drop" not in str(refusal.value)


def test_without_torch_the_message_names_the_extra(tmp_path):
    code = "import sys; sys.modules['torch'] = None; from fl_opzo.cli.main import main; sys.exit(main(sys.argv[1:]))"
    arguments = ["fit", "--task", "clients.digits:task", "--out", str(tmp_path / "run")]
    ended = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert ended.returncode == 2 and "[torch]" in ended.stderr and "Traceback" not in ended.stderr
