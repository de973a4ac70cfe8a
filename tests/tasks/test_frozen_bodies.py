"""A frozen body is computed once for an example, or once for a step, and never changes the result."""

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402

from fl_opzo.torch import fit  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short")
X = torch.randn(96, 6, generator=torch.Generator().manual_seed(0)).double()
Y = X[:, :3].argmax(1)
INSPECTED = 60  # examples, before training and after


class Counted(nn.Linear):
    seen = 0

    def forward(self, x):
        Counted.seen += len(x)
        return super().forward(x)


class Net(nn.Module):
    def __init__(self, wiring):
        super().__init__()
        self.first, self.second = Counted(6, 40).requires_grad_(False), nn.Linear(40, 40).requires_grad_(False)
        self.bend, self.head, self.wiring = nn.ReLU(inplace=True), nn.Linear(40, 3), wiring
        self.second.register_forward_hook(lambda module, given, outputs: setattr(module, "last", given[0]))

    def forward(self, x):
        return self.head(self.wiring(self, x))


BY_EXAMPLE = {
    "chain": lambda net, x: net.second(net.bend(net.first(x))),
    "residual": lambda net, x: net.second(hidden := net.first(x)).tanh_().add_(hidden),
    "examples second": lambda net, x: net.second(net.first(x)[None])[0],
    "twice": lambda net, x: net.second(net.second(net.first(x)).relu()),
}
BY_STEP = {
    "batch mean": lambda net, x: net.second(net.first(x - x.mean(0))),
}


def trained(wiring, data=(X, Y), **options):
    torch.manual_seed(0)
    model, Counted.seen = Net(wiring).double(), 0
    result = fit(model, [data], budget=300, **options)
    return result.model(0).head.weight, Counted.seen


def plainly(monkeypatch, *arguments, **options):
    monkeypatch.setattr("fl_opzo.tasks.modules.oracle.Wired.entries", lambda *_: [])
    return trained(*arguments, **options)


@pytest.mark.parametrize(("name", "gradients"), [*((name, False) for name in BY_EXAMPLE), ("chain", True)])
def test_each_example_passes_the_body_once(name, gradients, monkeypatch):
    weights, seen = trained(BY_EXAMPLE[name], gradients=gradients)
    torch.testing.assert_close(
        weights, plainly(monkeypatch, BY_EXAMPLE[name], gradients=gradients)[0], atol=1e-4, rtol=0
    )
    assert seen <= len(X) + INSPECTED


class Augmented(torch.utils.data.Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return X[row] + 0.1 * torch.randn(6), Y[row]


@pytest.mark.parametrize(
    ("wiring", "data"), [*((x, (X, Y)) for x in BY_STEP.values()), (BY_EXAMPLE["chain"], Augmented())]
)
def test_what_changes_between_steps_passes_it_once_in_each(wiring, data, monkeypatch):
    weights, seen = trained(wiring, data, holdout=0)
    expected, all_seen = plainly(monkeypatch, wiring, data, holdout=0)
    torch.testing.assert_close(weights, expected, atol=1e-4, rtol=0)
    assert len(X) * 5 < seen < 0.45 * all_seen


def test_a_module_that_draws_at_random_remembers_nothing(monkeypatch):
    def wiring(net, x):
        return net.second(functional.dropout(net.first(x), 0.1))

    (weights, seen), (expected, all_seen) = trained(wiring), plainly(monkeypatch, wiring)
    assert torch.equal(weights, expected) and seen == all_seen


def test_a_body_whose_hook_hands_features_on_gives_the_plain_result(monkeypatch):
    def wiring(net, x):
        return net.second(net.first(x)) + net.second.last

    torch.testing.assert_close(trained(wiring)[0], plainly(monkeypatch, wiring)[0], atol=1e-4, rtol=0)
