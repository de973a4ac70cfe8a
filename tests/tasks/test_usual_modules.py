"""Modules and data as people have them. A returned model, called as its user would, must have the loss we report."""

import copy
import random
import warnings
from functools import partial
from types import SimpleNamespace

import pytest

torch = pytest.importorskip("torch")

from safetensors.torch import load_file  # noqa: E402
from torch import nn  # noqa: E402
from torch.nn import functional  # noqa: E402
from torch.nn.utils import prune  # noqa: E402
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset, WeightedRandomSampler  # noqa: E402

from fl_opzo.torch import fit  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short", "ignore::DeprecationWarning")
X = torch.randn(85, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def scripted(module):
    if not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    return torch.jit.script(module)


def accuracy(model):
    return (model(X).argmax(1) == Y).float().mean()


class Language(nn.Module):
    """As in transformers, it shifts the labels itself, or else has a loss that is no cross-entropy."""

    def __init__(self, form):
        super().__init__()
        self.form, self.table, self.head = form, nn.Embedding(9, 8), nn.Linear(8, 9)

    def forward(self, input_ids, attention_mask=None, labels=None):
        logits, loss = self.head(self.table(input_ids)), None
        if labels is not None:
            scores, wanted = (logits, labels) if self.form == "masked" else (logits[:, :-1], labels[:, 1:])
            loss = functional.cross_entropy(scores.transpose(1, 2), wanted, label_smoothing=0.1 * (self.form == "own"))
        return SimpleNamespace(logits=logits, loss=loss)


@pytest.mark.parametrize(
    ("form", "loss"), [("causal", None), ("masked", None), ("own", None), ("causal", lambda out, y: out.loss)]
)
def test_a_model_is_trained_on_its_own_loss_with_texts_of_any_length(form, loss):
    model, ids = Language(form), (torch.arange(9)[:, None] + torch.arange(6)) % 9
    texts = [{"input_ids": row[: 3 + m % 4].tolist(), "labels": row[: 3 + m % 4].tolist()} for m, row in enumerate(ids)]
    result = fit(model, [texts * 3], loss, budget=500)
    before, after = (one(ids, labels=ids).loss for one in (model, result.model(0)))
    assert after < 0.7 * before and ("accuracy" in result.verdict) == (form != "own")


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, y: (o - y) ** 2,
        lambda o, y: (y - o.tanh()).abs().mean(),
        nn.SmoothL1Loss(),
        lambda o, y: o[:, 0] - y[:, None],
    ],
)
@pytest.mark.filterwarnings("ignore:Using a target size")
def test_a_loss_that_pairs_every_output_with_every_target_is_refused(loss):
    with pytest.raises(ValueError, match=r"every output with every target. Take (outputs|targets)\[:, 0\]"):
        fit(nn.Linear(4, 1), [(X, X[:, 0])], loss)


def test_labels_that_are_shifted_already_teach_the_next_token():
    ids = (torch.arange(9)[:, None] + torch.arange(6)) % 9
    trained = fit(Language("causal"), [(ids, (ids + 1) % 9)], budget=500, holdout=0).model(0)
    assert torch.equal(trained(ids).logits.argmax(-1), (ids + 1) % 9)


def test_a_loss_on_pairs_of_examples_is_no_broadcast():
    def ranking(outputs, targets):
        return (functional.softplus(outputs[:, 0] - outputs) * (targets[:, None] > targets)).mean()

    weight = fit(nn.Linear(4, 1), [(X, X[:, 0])], ranking, budget=200).model(0).weight[0]
    assert weight[0] > 0.8 * weight.norm()


class Rebinding(nn.Linear):
    def forward(self, inputs):
        self.weight.data = self.weight.data.clamp(-1e3, 1e3)
        return super().forward(inputs)


class Merging(nn.Linear):
    """As in loralib, eval() adds the adapter to the frozen weight, which is then used alone."""

    def __init__(self):
        super().__init__(4, 3)
        self.requires_grad_(False)
        self.adapter, self.merged = nn.Parameter(torch.full((3, 4), 0.01)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += self.adapter.data * (-1 if mode else 1)
            self.merged = not mode
        return super().train(mode)

    def forward(self, inputs):
        return functional.linear(inputs, self.weight if self.merged else self.weight + self.adapter)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Rebinding(4, 3),
        Merging,
        lambda: Merging().eval(),
        lambda: scripted(nn.Linear(4, 3)),
        lambda: prune.l1_unstructured(nn.Linear(4, 3), "bias", 1),
        lambda: nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3, track_running_stats=False)),  # 17 are held out
    ],
)
def test_unusual_modules_learn_and_leave_the_callers_as_it_was(make):
    before = copy.deepcopy((model := make()).state_dict())
    result = fit(model, [(X, Y)], budget=400)
    for parameter in result.model(0).parameters():
        parameter.data.zero_()
    assert accuracy(result.model(0)) > 0.8
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_autocast_sees_the_weights_of_each_pass():
    with torch.autocast("cpu"):
        result = fit(nn.Linear(4, 3), [(X, Y)], budget=300)
    assert accuracy(result.model(0)) > 0.85


def test_a_compiled_modules_file_loads_into_the_plain_one(tmp_path):
    wrapper = nn.Sequential()
    wrapper.add_module("_orig_mod", nn.Linear(4, 3))
    fit(wrapper, [(X, Y)], budget=200, out=tmp_path / "run")
    for model in (nn.Linear(4, 3), wrapper):
        model.load_state_dict(load_file(tmp_path / "run/models/0.safetensors"), strict=False)
        assert accuracy(model) > 0.85


def test_padding_is_not_trained():
    ids = functional.pad(torch.randint(1, 9, (100, 2)), (0, 20))
    model = nn.Sequential(nn.Embedding(9, 4, padding_idx=0), nn.Flatten(), nn.Linear(88, 2))
    trained = fit(model, [(ids, ids[:, 0] % 2)], budget=300).model(0)
    assert not trained[0].weight[0].any() and (trained(ids).argmax(1) == ids[:, 0] % 2).float().mean() > 0.9


def with_noise_column():
    datasets = pytest.importorskip("datasets")
    table = datasets.Dataset.from_dict({"x": X.tolist(), "row": range(85), "label": Y.tolist()})
    return Subset(table.with_format("numpy", columns=["x", "label"]), range(85))


@pytest.mark.parametrize(
    "data",
    [
        lambda: [X, Y],
        lambda: (X, Y[:, None]),
        lambda: (X, Y.float()),
        lambda: (X, functional.one_hot(Y)),
        lambda: DataLoader(TensorDataset(X.repeat(2, 1), Y.repeat(2)), 8, sampler=SubsetRandomSampler(range(85))),
        lambda: DataLoader(range(85), collate_fn=lambda rows: (X[rows], Y[rows])),
        with_noise_column,
    ],
)
def test_other_forms_of_the_same_data_give_the_same_model(data):
    model = nn.Linear(4, 3)
    usual, found = (fit(model, [one], budget=60).model(0).weight for one in ((X, Y), data()))
    torch.testing.assert_close(found, usual, atol=0.02, rtol=0)


def test_collate_makes_the_batches():
    assert (
        accuracy(fit(nn.Linear(4, 3), [range(85)], budget=200, collate=lambda rows: (X[rows], Y[rows])).model()) > 0.85
    )


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ((X, Y + 0.5), r"has the label \d.5"),
        ({"train": (X, Y)}, "such as its training split"),
        (DataLoader(TensorDataset(X, Y), sampler=WeightedRandomSampler([1.0] * 85, 85)), "WeightedRandomSampler"),
        ([{"x": x, "idx": 1, "label": 0} for x in X], "Remove the columns that are no inputs"),
        ([(X[0, :n], 0) for n in (2, 3, 4, 3, 2)], "give a collate function"),
    ],
)
def test_data_that_cannot_be_used_is_refused_with_the_remedy(data, words):
    with pytest.raises(ValueError, match=words):
        fit(nn.Linear(4, 3), [data])


def named(*classes):
    data = TensorDataset(X, Y)
    data.class_to_idx = {name: number for number, name in enumerate(classes)}
    return data


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ((255 * X, Y), "inputs of 'b' are about 2"),
        (named("cat", "dog", "eel"), None),
    ],
)
def test_clients_that_disagree_get_a_warning(other, words):
    with warnings.catch_warnings(action="ignore"):
        result = fit(nn.Linear(4, 3), {"a": named("cat", "dog"), "b": other}, budget=40)
    cautions = [text for text in result.warnings if "fallen short" not in text]
    assert (words in "".join(cautions)) if words else not cautions


def test_classes_that_are_numbered_differently_are_refused():
    with pytest.raises(ValueError, match="'dog' is 1 at 'a', and 0 at 'b'"):
        fit(nn.Linear(4, 3), {"a": named("cat", "dog"), "b": Subset(named("dog"), range(50))}, budget=40)


@pytest.mark.filterwarnings("ignore:The inputs of")
@pytest.mark.parametrize(("squared", "inputs", "targets"), [(False, 255, 1), (True, 255, 1), (True, 1, 255)])
def test_a_client_in_other_units_leaves_the_others_alone(squared, inputs, targets):
    model, y = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 3)), X[:, :3] if squared else Y
    loss = (lambda o, y: (o - y).square().sum(1)) if squared else partial(functional.cross_entropy, reduction="none")
    usual, found = (
        loss(fit(model, [(X, y), (X, y), odd], loss, 0, 400, holdout=0).model(0)(X), y).mean()
        for odd in ((X, y), (inputs * X, targets * y))
    )
    assert found < usual + 0.05 * loss(model(X), y).mean()


@pytest.mark.parametrize("script", [False, True])
def test_each_client_estimates_the_statistics_that_a_norm_lacks(script, tmp_path):
    model = nn.Sequential(nn.BatchNorm1d(5, momentum=0.01), nn.Linear(5, 3))
    raw = [functional.pad(X * torch.tensor([1e4, 50, 0.1, 1]) + level, (0, 1), value=7.0) for level in (30, 900)]
    result = fit(scripted(model) if script else model, [(x, Y) for x in raw], budget=500, out=tmp_path / "run")
    for m, x in enumerate(raw):
        assert not model.load_state_dict(load_file(tmp_path / f"run/models/{m}.safetensors"), strict=False)[1]
        norm = model.eval()[0]
        assert ((norm.running_mean - x.mean(0)).abs() <= 0.3 * x.std(0) + 1e-3).all()
        torch.testing.assert_close(norm.running_var[:4], x.var(0)[:4], rtol=0.5, atol=0)
        assert torch.equal(model(x), result.model(m)(x)) and (model(x).argmax(1) == Y).float().mean() > 0.85


def test_one_shared_model_has_the_statistics_of_all_clients_together():
    model, sites = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 3)), [(X + shift, Y) for shift in (0, 10)]
    result = fit(model, sites, lam=float("inf"), budget=300)
    torch.testing.assert_close(result.model(0).state_dict(), result.model(1).state_dict())
    torch.testing.assert_close(result.model()[0].running_var, torch.cat([X, X + 10]).var(0), rtol=0.2, atol=0)


class Caching(nn.Linear):
    """After so many calls, it keeps the weight that it has then."""

    def __init__(self, patience):
        super().__init__(4, 3)
        self.patience, self.kept = patience, None

    def forward(self, inputs):
        self.patience -= 1
        if self.kept is None or self.patience >= 0:
            self.kept = self.weight.clone()
        return functional.linear(inputs, self.kept, self.bias)


def test_a_model_whose_passes_miss_the_weights_is_refused_or_else_warned_of():
    with pytest.raises(ValueError, match="keeps something between calls"):
        fit(Caching(0), [(X, Y)])
    with pytest.warns(UserWarning, match="fresh copy with the trained weights"):
        fit(Caching(30), [(X, Y)], budget=300)


def test_a_model_with_noise_of_its_own_is_not_taken_for_one_with_a_cache():
    model, rng = nn.Linear(4, 3), random.Random(0)
    model.register_forward_hook(lambda module, given, outputs: outputs * (1 + 0.002 * rng.gauss()))
    result = fit(model, [(X, Y)], budget=200)
    assert not [text for text in result.warnings if "fresh copy" in text]


def test_a_loss_that_reads_the_callers_weights_gets_a_warning():
    model = nn.Linear(4, 3)
    with pytest.warns(UserWarning, match="reads parameters of the model that was passed"):
        fit(model, [(X, Y)], lambda o, y: functional.cross_entropy(o, y) + model.weight.norm(), budget=60)


def test_training_that_cannot_gain_does_no_harm_and_says_so():
    model, inputs = nn.Linear(30, 200), torch.randn(2000, 30)
    labels = torch.multinomial(model(inputs).softmax(1), 1)[:, 0]  # so the start is the best model there is
    with pytest.warns(UserWarning, match="next to nothing.*start is returned.*gradients=True"):
        result = fit(model, [(inputs, labels)], budget=300, batch=4, holdout=0)
    assert torch.equal(result.model(0).weight, model.weight) and result.evaluations <= 300


def test_models_that_are_worse_than_the_start_on_held_out_examples_get_a_warning():
    inputs, labels = torch.randn(150, 200), torch.randint(2, (150,))
    with pytest.warns(UserWarning, match="is worse than the start's"):
        fit(nn.Linear(200, 2), [(inputs, labels)], budget=400, holdout=0.5, gradients=True)


def test_a_hugging_face_set_keeps_double_precision():
    datasets, seen = pytest.importorskip("datasets"), set()
    table = datasets.Dataset.from_dict({"x": [[1e9 + 1, 0.5]] * 9, "row": range(9), "label": [0] * 9})
    model = nn.Linear(2, 2).double()
    model.register_forward_pre_hook(lambda module, given: seen.update(given[0][:, 0].tolist()))
    with warnings.catch_warnings(action="ignore"):
        fit(model, [table.with_format(None, ["x", "label"])], budget=40)
    assert seen == {1e9 + 1}
