"""Modules that are easy to train wrongly, and stored ones that were damaged."""

import pytest

torch = pytest.importorskip("torch")

from safetensors.torch import load_file, save_file  # noqa: E402
from torch import nn  # noqa: E402

import fl_opzo.torch  # noqa: E402
from fl_opzo.tasks.modules import statistics  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::fl_opzo.errors.RunWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def blobs(labels):
    centres = 1.5 * torch.randn(4, 8, generator=torch.Generator().manual_seed(0))
    return centres[labels] + torch.randn(len(labels), 8), torch.tensor(labels)


def accuracy(model, inputs, labels):
    return float((model(inputs).argmax(-1) == labels).float().mean())


@pytest.mark.parametrize("loss", [nn.MSELoss(), lambda outputs, y: (outputs - y).square()[:, 0]])
def test_a_target_near_50000_is_reached(loss):
    x = torch.randn(600, 5)
    y = 50_000 + 1000 * x.sum(1, keepdim=True)
    model = fl_opzo.torch.fit(nn.Linear(5, 1), [(x[m::2], y[m::2]) for m in range(2)], loss).model(0)
    assert (model(x) - y).square().mean().sqrt() < 0.05 * y.std()


def test_a_tiny_client_has_the_norm_of_the_others():
    model = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 4))
    result = fl_opzo.torch.fit(model, [*(blobs([0, 1, 2, 3] * 50) for _ in range(3)), blobs([0, 2])], budget=600)
    fresh = blobs([0, 1, 2, 3] * 100)
    assert accuracy(result.model(3), *fresh) > accuracy(result.model(0), *fresh) - 0.05 > 0.8


@pytest.mark.parametrize("kind", [nn.InstanceNorm1d, nn.BatchNorm1d])
@pytest.mark.parametrize("momentum", [0.3, None])
def test_a_norms_statistics_are_those_of_its_inputs(kind, momentum):
    norm = kind(2, momentum=momentum, track_running_stats=True).eval()
    found = statistics.measured(norm, [""], lambda: [norm(5 + 3 * torch.randn(16, 2, 500)) for _ in range(4)])
    assert found.ravel().tolist() == pytest.approx([5, 5, 9, 9], rel=0.05) and norm.momentum == momentum


def test_the_padding_row_stays_also_where_weights_are_perturbed():
    model = nn.Sequential(nn.EmbeddingBag(9, 4, padding_idx=2), nn.Linear(4, 2))
    words = torch.randint(9, (80, 5))
    trained = fl_opzo.torch.fit(model, [(words, (words[:, 0] > 4).long())] * 2, budget=400).model(0)[0].weight
    assert not trained[2].any() and not torch.equal(trained, model[0].weight)


def test_dropout_acts_in_training_by_gradients_and_nowhere_else():
    data, modes = [blobs([0, 1, 2, 3] * 10)], {}

    class Watched(nn.Dropout):
        def forward(self, x):
            modes.setdefault(torch.is_grad_enabled(), set()).add(self.training)
            return super().forward(x)

    model = nn.Sequential(nn.Linear(8, 8), Watched(), nn.Linear(8, 4))
    assert not fl_opzo.torch.fit(model, data, gradients=True, budget=100).model(0)[1].training
    assert modes == {True: {True}, False: {False}}


def test_as_many_positions_as_classes_are_refused_unless_other_batches_tell_them_apart():
    model, tags = nn.Sequential(nn.Embedding(6, 8), nn.Linear(8, 6)), torch.randint(6, (60, 6))
    with pytest.raises(ValueError, match="two axes could hold the classes"):
        fl_opzo.torch.fit(model, [(tags, tags)])
    result = fl_opzo.torch.fit(model, [(tags[:, :5], tags[:, :5]), (tags, tags)], lam=0, budget=600)
    assert accuracy(result.model(1), tags, tags) > 0.95


@pytest.fixture
def stored(tmp_path):
    model = nn.Linear(8, 4)
    result = fl_opzo.torch.fit(model, {name: blobs([0, 1, 2, 3] * 9) for name in "aAB"}, budget=100, out=tmp_path)
    return model, result, tmp_path


def test_clients_whose_names_differ_in_case_have_files_of_their_own_everywhere(stored):
    model, result, run = stored
    assert {path.name.lower() for path in (run / "models").iterdir()} == {f"{x}.safetensors" for x in ("a", "%41", "b")}
    for name in "aAB":
        assert torch.equal(fl_opzo.torch.load(run, model).model(name).weight, result.model(name).weight)


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: save_file({"bias": load_file(file)["bias"].clone()}, file),
        lambda file: save_file({name: 2 * x for name, x in load_file(file).items()}, file),
        lambda file: file.write_bytes(file.read_bytes()[:-8] + b"?" * 8),
        lambda file: (file.parents[1] / "history.csv").unlink(),
    ],
)
def test_a_damaged_run_is_not_loaded(stored, damage):
    model, _, run = stored
    damage(run / "models/B.safetensors")
    with pytest.raises(ValueError, match="Restore it"):
        fl_opzo.torch.load(run, model)
