"""Training PyTorch modules: what is learned, against closed forms and autograd."""

import copy
import math
from collections import OrderedDict

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402
from torch.utils.data import TensorDataset  # noqa: E402

import fl_opzo.torch  # noqa: E402
from clients import digits  # noqa: E402
from fl_opzo.solvers.descent.estimators import Batch, estimator  # noqa: E402
from fl_opzo.solvers.descent.region import Region  # noqa: E402
from fl_opzo.tasks.modules.examples import Examples  # noqa: E402
from fl_opzo.tasks.modules.inspection import inspected  # noqa: E402
from fl_opzo.tasks.modules.network import Network  # noqa: E402
from fl_opzo.tasks.modules.oracle import Passes, Wired  # noqa: E402
from fl_opzo.tasks.modules.records import ModuleSetup  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def squared(outputs, targets):
    return (outputs[:, 0] - targets) ** 2 / 2


def blobs(clients=3, count=60):
    centres, labels = 2 * torch.randn(3, 6), torch.randint(3, (clients, count))
    return [TensorDataset(centres[y] + 0.5 * torch.randn(count, 6), y) for y in labels]


def network():
    return nn.Sequential(OrderedDict(body=nn.Linear(6, 12), bend=nn.Tanh(), head=nn.Linear(12, 3)))


def accuracy(result, datasets):
    pairs = [(result.model(m), *dataset.tensors) for m, dataset in enumerate(datasets)]
    return np.mean([(model(x.to(next(model.parameters()))).argmax(1) == y).float().mean() for model, x, y in pairs])


@pytest.mark.parametrize(
    ("lam", "options"),
    [
        *((lam, {}) for lam in (0, 0.5, 1e4, math.inf)),
        *((lam, {"gradients": True}) for lam in (0, 0.5, math.inf)),
        (0.5, {"perturb": "weights"}),
    ],
)
def test_least_squares_ends_at_the_exact_optimum(lam, options):
    inputs, slopes = torch.randn(3, 32, 4), torch.randn(4) + torch.randn(3, 4)
    targets = torch.einsum("mij,mj->mi", inputs, slopes)
    datasets = [TensorDataset(*pair) for pair in zip(inputs, targets, strict=True)]
    model = nn.Linear(4, 1, bias=False)
    result = fl_opzo.torch.fit(model, datasets, squared, lam, budget=1000, batch=32, holdout=0, **options)

    hessian = torch.block_diag(*(x.T @ x / 32 for x in inputs)).double()
    pull = min(lam, 1e9) * torch.kron(torch.eye(3).double() - 1 / 3, torch.eye(4).double())
    exact = torch.linalg.solve(hessian + pull, hessian @ slopes.ravel().double())
    found = torch.cat([result.model(m).weight.detach().ravel() for m in range(3)])
    assert (found - exact).norm() < 0.08 * (model.weight.repeat(1, 3) - exact).norm()


class Mixture(nn.Module):
    """Every kind of layer, with the examples on the first axis, on the second, and flattened among the positions."""

    def __init__(self):
        super().__init__()
        self.table, self.norm, self.flat = nn.Embedding(7, 4), nn.LayerNorm(4), nn.Linear(4, 4)
        self.line = nn.Conv1d(4, 4, 2, padding="same", dilation=2, padding_mode="circular")
        self.plane, self.group, self.batch = nn.Conv2d(1, 2, 2, 2, 1), nn.GroupNorm(1, 2), nn.BatchNorm2d(2)
        self.second, self.head = nn.Linear(4, 4, bias=False), nn.Linear(18, 3)
        self.gain, self.twice, self.read = nn.Parameter(torch.ones(4)), nn.Linear(4, 4), nn.Linear(4, 4)
        self.flat.weight.requires_grad_(False)
        self.batch.running_var.fill_(1.1)

    def forward(self, tokens):
        x = self.second(self.norm(self.table(tokens)).transpose(0, 1)).transpose(0, 1)
        x = self.flat(x.flatten(0, 1)).view(x.shape) * self.gain
        x = self.twice(self.twice(x).tanh()) + self.read(x) @ self.read.weight
        return self.head(self.batch(self.group(self.plane(self.line(x)[:, None]))).flatten(1))


def test_each_estimator_averages_to_the_gradient():
    model, data = Mixture().eval(), TensorDataset(torch.randint(7, (8, 4)), torch.zeros(8).long())
    net, client, rng = Network(model, None), Examples("a", data, 0, 0), np.random.default_rng(0)
    functional.cross_entropy(model(data.tensors[0]), data.tensors[1]).backward()
    with net.running():
        layers = inspected(net, client).layers
        setup = ModuleSetup({name: tuple(p.shape) for name, p in net.parameters.items()}, layers, 8, True)
        x, exact = (
            setup.vector({name: of(model.get_parameter(name)).numpy() for name in setup.shapes}, np.dtype(np.float32))
            for of in (lambda p: p.detach(), lambda p: p.grad)
        )
        assert {layer.name for layer in layers} == set(dict(model.named_children())) - {"twice", "read"}
        wired = Wired(net, setup)
        passes = Passes(wired, client, 10**6, np.random.default_rng(0))
        passes.draw(rng)
        margins = []
        with wired.hooked():
            for index, (block, names) in enumerate(setup.blocks()):
                part = estimator(index, block, 0.003, Region(None, np.ones(1, np.float32)))
                batch, gradient = Batch(passes, rng, x, *passes.look(x, [index])), block.of(exact).ravel()
                draws = np.array([part.direction(batch, 10)[0].ravel() for _ in range(20)])
                along = draws @ gradient / (gradient @ gradient)
                assert abs(along.mean() - 1) < 4 * along.std() / math.sqrt(20), names
                margins.append(4 * along.std() / math.sqrt(20))
                assert np.sum((draws.mean(axis=0) - gradient) ** 2) < 4**2 * draws.var(axis=0).sum() / 20, names
    assert np.median(margins) < 0.5  # or the bounds would allow anything


@pytest.mark.parametrize("layer", [lambda: nn.Conv1d(2, 3, 2), lambda: nn.GroupNorm(1, 2)])
def test_noise_in_the_span_of_many_positions_averages_to_the_gradient(layer):
    model, x = nn.Sequential(layer(), nn.Tanh()), torch.randn(8, 2, 40)
    net, rng = Network(model, lambda o, y: (o - y).square().mean((1, 2))), np.random.default_rng(0)
    client = Examples("a", (x, model(x).detach().roll(1, 2) + 1), 0, 0)
    net.value(model(x), client.batch(np.arange(8))[1]).mean().backward()
    with net.running():
        setup = ModuleSetup(
            {n: tuple(p.shape) for n, p in net.parameters.items()}, inspected(net, client).layers, 8, True
        )
        start, exact = (
            setup.vector({name: of(p).numpy() for name, p in model.named_parameters()}, np.dtype(np.float32))
            for of in (lambda p: p.detach(), lambda p: p.grad)
        )
        passes = Passes(wired := Wired(net, setup), client, 10**6, np.random.default_rng(0))
        passes.draw(rng)
        with wired.hooked():
            part = estimator(0, setup.blocks()[0][0], 0.003, Region(None, np.ones(1, np.float32)))
            found = part.direction(Batch(passes, rng, start, *passes.look(start, [0])), 400)[0].ravel()
    assert np.linalg.norm(found - exact) < 0.15 * np.linalg.norm(exact)


def test_the_digits_example_learns_without_autograd_and_within_its_budget():
    model, datasets = digits.task(4)
    before, random_state, passes = copy.deepcopy(model.state_dict()), torch.get_rng_state(), []

    def loss(outputs, targets):
        passes.append(torch.is_grad_enabled() or outputs.requires_grad)
        return functional.cross_entropy(outputs, targets, reduction="none")

    halves = [TensorDataset(*dataset[::2]) for dataset in datasets.values()]
    result = fl_opzo.torch.fit(model, halves, loss, budget=1000, holdout=0)
    assert accuracy(result, [TensorDataset(*dataset[1::2]) for dataset in datasets.values()]) > 0.9
    assert not any(passes) and len(passes) <= 4 * result.evaluations <= 4 * 1000
    assert model.training and all(torch.equal(before[name], value) for name, value in model.state_dict().items())
    assert torch.equal(random_state, torch.get_rng_state())


def test_every_trainable_parameter_moves_and_nothing_else():
    model, data = Mixture(), TensorDataset(torch.randint(7, (40, 4)), torch.randint(3, (40,)))
    model.batch.num_batches_tracked.fill_(7)
    trained = fl_opzo.torch.fit(model, [data], budget=400, holdout=0).model(0)
    moved = {name for name, value in trained.state_dict().items() if not torch.equal(value, model.state_dict()[name])}
    assert moved == {name for name, parameter in model.named_parameters() if parameter.requires_grad}
    assert Network(model, None).module.flat.weight.data_ptr() == model.flat.weight.data_ptr()


@pytest.mark.parametrize("reduced", [lambda errors: errors, torch.mean], ids=["outputs", "weights"])
def test_the_error_rate_is_a_loss(reduced):
    datasets = blobs()
    result = fl_opzo.torch.fit(nn.Linear(6, 3), datasets, lambda o, y: reduced((o.argmax(1) != y).float()), budget=600)
    assert accuracy(result, datasets) > 0.9


def test_a_shared_body_under_personal_heads():
    datasets = [TensorDataset(data.tensors[0], (data.tensors[1] + m) % 3) for m, data in enumerate(blobs())]
    lam = {"head.*": 0.001, "*": math.inf}
    result = fl_opzo.torch.fit(network(), datasets, lam=lam, budget=400, fraction=0.7)
    assert torch.equal(result.model(0).body.weight, result.model(2).body.weight)
    assert accuracy(result, datasets) > 0.95 and result.lam == lam


def test_a_shared_adapter_that_starts_at_zero_is_trained_without_a_setback():
    model, datasets = nn.Sequential(nn.Linear(6, 4, bias=False), nn.Linear(4, 3, bias=False)), blobs()
    nn.init.zeros_(model[1].weight)
    result = fl_opzo.torch.fit(model, datasets, lam=math.inf, budget=300)
    assert accuracy(result, datasets) > 0.95 and not torch.allclose(
        result.model()[0].weight, model[0].weight, atol=0.01
    )
    assert len({row["objective"] for row in result.history}) == result.rounds  # going back would repeat one


def test_a_client_trained_alone_learns_nothing_from_the_others():
    datasets = blobs()
    datasets[0].tensors[0][:, 0] = 0
    model = nn.Linear(6, 3)
    result = fl_opzo.torch.fit(model, datasets, lam=0, budget=200)
    torch.testing.assert_close(result.model(0).weight[:, 0], model.weight[:, 0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_dtype_is_kept(dtype):
    datasets = blobs(2)
    result = fl_opzo.torch.fit(network().to(dtype), datasets, budget=200)
    assert result.model().head.weight.dtype == dtype and accuracy(result, datasets) > 0.95


def test_examples_that_mix_are_trained_by_their_weights():
    model, datasets = nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3, track_running_stats=False)), blobs(2)
    with pytest.raises(ValueError, match="depends on the others in its batch"):
        fl_opzo.torch.fit(model, datasets, perturb="outputs")
    assert accuracy(fl_opzo.torch.fit(model, datasets, budget=400, holdout=0), datasets) > 0.9


def test_models_that_blow_up_are_taken_back(monkeypatch):
    monkeypatch.setattr("fl_opzo.solvers.descent.constants.SHARE", 30)
    inputs, model = torch.randn(64, 20), nn.Linear(20, 1)
    data = TensorDataset(inputs, inputs.sum(1))
    result = fl_opzo.torch.fit(model, [data] * 2, squared, budget=1200, holdout=0, perturb="weights")
    assert squared(result.model()(inputs), inputs.sum(1)).mean() < 0.5 * squared(model(inputs), inputs.sum(1)).mean()


def test_a_client_whose_loss_is_flat_is_named():
    datasets = dict(zip("ab", blobs(2), strict=True))
    datasets["b"].tensors[1][:] = -100
    with pytest.warns(UserWarning, match="loss of 'b'"):
        fl_opzo.torch.fit(nn.Linear(6, 3), datasets, budget=100)


def test_tune_costs_four_fits_and_finds_that_clients_who_disagree_need_their_own_models():
    datasets = [TensorDataset(data.tensors[0], (data.tensors[1] + m) % 3) for m, data in enumerate(blobs(count=100))]
    model, passes = nn.Linear(6, 3), []
    model.register_forward_hook(lambda *_: passes.append(1))
    result = fl_opzo.torch.tune(model, datasets, budget=200)
    scorings = sum(row["held_out_loss"] is not None for row in result.history) + 4 + 4  # to choose, and to compare
    assert len(result.path) == 4 and len(passes) - 3 * scorings <= 4 * 3 * 200
    assert result.lam < 0.1 and "Against one shared model" in result.verdict and "a clear gain" in result.verdict
    assert result.path[0]["accuracy"] > 0.9 > 0.7 > result.path[-1]["accuracy"]
