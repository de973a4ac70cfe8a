import math
from dataclasses import replace

import numpy as np
import pytest

from experiments.common.exact import Objective
from fl_opzo.draws import BATCHES, streams
from fl_opzo.methods import METHODS, rounds, starting
from fl_opzo.methods.route import Plan
from fl_opzo.problem.names import random_keys
from fl_opzo.problem.penalty import Penalty
from fl_opzo.records import MalformedError
from fl_opzo.settings.options import LOSSES, Settings
from fl_opzo.settings.options import METHODS as NAMED_METHODS
from fl_opzo.solvers.messages import REPEATS, Check
from fl_opzo.solvers.sphere.standardized import Standardized
from fl_opzo.tasks.functions.site import FunctionSetup, FunctionSite
from fl_opzo.tasks.tables import kernel
from fl_opzo.tasks.tables.losses import FORMULAS, row_scores


def one_client(loss, rows=300, columns=5, **options):
    generator, outputs = np.random.default_rng(0), 3 if loss == "softmax" else 1
    x = generator.normal(size=(rows, columns))
    x[:, -1] = x[:, 0]  # collinear
    classes = {"logistic": 2, "hinge": 2, "softmax": 3}.get(loss)
    y = generator.integers(classes, size=rows).astype(float) if classes else generator.normal(size=rows)
    weights, shifts = np.array([1.5]), None
    if loss == "poisson":
        y, shifts = generator.poisson(1, rows) / 2, generator.normal(size=rows)
    ridged = np.arange(columns) >= FORMULAS[loss].free_intercept
    arranged = kernel.arrange(
        loss,
        x,
        y,
        np.array([0, rows]),
        weights,
        outputs=outputs,
        ridge=0.1,
        ridged=ridged,
        quantile=0.8,
        shifts=shifts,
        **options,
    )
    plain = Objective(loss, x, y, np.zeros(rows, int), weights, 0, 0, ridge=0.1, quantile=0.8, outputs=outputs)
    return arranged, replace(plain, shifts=shifts), generator.normal(size=outputs * columns)


@pytest.mark.parametrize("size", [1, 400])
@pytest.mark.parametrize("rows", [1, 6, 7, 300])
@pytest.mark.parametrize("loss", LOSSES)
def test_values_match_the_plain_formulas(loss, rows, size):
    arranged, plain, model = one_client(loss, rows)
    model = (min(size, 1.5) if loss == "poisson" else size) * model[None]  # further out, exp goes on as a parabola
    assert kernel.value(arranged, 0, model[0], np.zeros(1, np.uint64)) == pytest.approx(plain(model), rel=1e-11)
    scored = FORMULAS[loss].by_row(row_scores(plain.x, model, plain.owners, plain.shifts), plain.y, 0.8)
    np.testing.assert_allclose(scored, plain.row_losses(model), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("batch", [1, 7, 8])
def test_batches_are_unbiased_and_drawn_afresh_for_every_call(batch):
    arranged, plain, model = one_client("logistic", batch=batch)
    stream = np.ones(1, np.uint64)
    values = np.array([kernel.value(arranged, 0, model, stream) for _ in range(20_000)])
    deviation = 1.5 * plain.row_losses(model[None]).std() / np.sqrt(batch)
    assert abs(values.mean() - plain(model[None])) < 4 * deviation / np.sqrt(len(values))
    assert values.std() == pytest.approx(deviation, rel=0.04)
    assert abs(np.corrcoef(values[::2], values[1::2])[0, 1]) < 0.04


def answer(arranged, keys, request):
    reply, fill = kernel.prepare(arranged, keys, request, request.start.shape[1])
    fill(0, len(request.clients))
    return reply


def calibrated(arranged, n, budget=400):
    keys = random_keys(0, ["a"])
    training = starting.begin(
        Plan(Settings(budget=budget), "tables", ["a"], Standardized()), np.zeros(n), Penalty(np.ones(n))
    )
    request = rounds.next_request(training)
    return rounds.advance(training, request, answer(arranged, keys, request)), keys


def test_the_two_probes_of_a_step_draw_independent_batches():
    """With one batch for both, the noise would cancel as r shrinks. With two, E‖d‖² is n²σ²/2r²."""
    arranged, plain, model = one_client("squared", batch=4)
    training, keys = calibrated(arranged, model.size)
    request, r = rounds.next_request(training), 1e-6
    orders = {"smoothing": r, "damping": 1e30, "reach": np.inf, "check_every": 0.0, "limit": 0.0}
    own = request.own | {name: np.array([value]) for name, value in orders.items()}
    request = replace(request, start=model[None], centre=model[None], own=own, allowance=np.array([100_000]))
    variance = (1.5 * plain.row_losses(model[None]).std()) ** 2 / 4
    spread = answer(arranged, keys, request).found["spread"][0]
    assert spread == pytest.approx(model.size**2 * variance / (2 * r**2), rel=0.06)


@pytest.mark.parametrize("batch", [None, 8])
def test_the_kernel_and_the_python_loop_take_the_same_steps(batch):
    arranged, _, model = one_client("logistic", batch=batch)
    training, keys = calibrated(arranged, model.size, budget=4000)
    for _ in range(10):
        request = rounds.next_request(training)
        if isinstance(request, Check):
            training = rounds.advance(training, request, kernel.check(arranged, keys, request, model.size))
            continue
        stream = streams(keys, request.round, BATCHES)[0]
        site = FunctionSite({"a": lambda x, stream=stream: kernel.value(arranged, 0, x, stream)})
        compiled, [looped] = answer(arranged, keys, request), site.answer(FunctionSetup(), [request])
        np.testing.assert_equal(vars(compiled), vars(looped))
        training = rounds.advance(training, request, compiled)
    assert np.abs(training.models).max() > 0.01


@pytest.mark.parametrize("batch", [None, 8])
def test_a_check_gives_the_loss_at_the_models(monkeypatch, batch):
    monkeypatch.setattr(kernel, "MOST_ROWS", 100)
    arranged, plain, model = one_client("logistic", batch=batch)
    reply = kernel.check(arranged, np.zeros(1, np.uint64), Check.at(model[None], REPEATS, 10_000), model.size)
    assert reply.evaluations[0] == (math.ceil(len(plain.y) / batch) if batch else 1)
    assert reply.found["mean"][0] == pytest.approx(plain(model[None]), abs=1e-12)


def test_every_loss_and_method_that_can_be_named_exists():
    assert list(FORMULAS) == list(LOSSES)
    assert NAMED_METHODS.keys() <= METHODS.keys()


@pytest.mark.parametrize(
    "change", [{"beta": np.ones(2)}, {"wanted": {"last": (5,)}}, {"own": {"guess": np.ones((1, 5))}}]
)
def test_a_request_that_the_kernel_would_overrun_is_refused(change):
    arranged, _, model = one_client("squared")
    training, keys = calibrated(arranged, model.size)
    with pytest.raises(MalformedError):
        answer(arranged, keys, replace(rounds.next_request(training), **change))
