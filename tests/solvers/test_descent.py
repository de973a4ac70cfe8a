"""Functions of many parameters, and paired calls."""

import math
from collections import Counter

import numpy as np
import pytest

import fl_opzo
from clients import adversarial
from tests.seeds import for_most_seeds, most_seeds

pytestmark = pytest.mark.filterwarnings("ignore:The run may have fallen short")

TARGETS = np.random.default_rng(0).normal(size=(2, 40))


def in_weather(target, size=10):
    """The weather is as large as all that can be gained, and cancels only between calls with the same seed."""
    return lambda x, seed: np.sum((x - target) ** 2) / 2 + size * math.sin(seed)


@pytest.mark.parametrize(("solver", "budget", "ran"), [("ps", 6000, "ps"), ("auto", 1500, "surrogate")])
@most_seeds()
def test_noise_that_does_not_grow_is_beaten_with_wide_probes(solver, budget, ran, seed):
    rng = np.random.default_rng(seed)
    result = fl_opzo.minimize(
        [lambda x: np.sum((x - TARGETS[0]) ** 2) + rng.normal()], np.zeros(40), budget=budget, seed=seed, solver=solver
    )
    assert np.sum((result.mean - TARGETS[0]) ** 2) < 1e-3 * np.sum(TARGETS[0] ** 2) and result.evaluations <= budget
    assert result.solver == ran


@pytest.mark.parametrize("lam", [0, 1, 1e6, math.inf])
@most_seeds()
def test_paired_calls_reach_the_exact_optimum(lam, seed):
    result = fl_opzo.minimize(map(in_weather, TARGETS), np.zeros(40), lam, budget=3000, paired=True, seed=seed)
    exact = TARGETS.mean(axis=0) + (TARGETS - TARGETS.mean(axis=0)) / (1 + lam)
    # The clients' gradients don't vanish there, and each direction's estimate has 40 times their square as variance.
    noise = 40 * np.sum((exact - TARGETS) ** 2) / 3000
    assert np.sum((result.models - exact) ** 2) < 3 * noise + 1e-3 * np.sum(exact**2)


@pytest.mark.xfail(reason="Models are checked on unpaired seeds, and earlier ones win by chance.", strict=True)
def test_weather_that_dwarfs_the_loss_cancels_too():
    for seed in range(8):
        losses = [in_weather(target, 1e3) for target in TARGETS]
        result = fl_opzo.minimize(losses, np.zeros(40), 0, budget=3000, paired=True, seed=seed)
        assert np.sum((result.models - TARGETS) ** 2) < 1e-3 * np.sum(TARGETS**2)


@pytest.mark.parametrize("options", [{"method": "opzosa"}, {"method": "admm"}, {"graph": "chain", "lam": 0.5}], ids=str)
@most_seeds(of=5)
def test_paired_calls_work_under_the_other_methods(options, seed):
    result = fl_opzo.minimize(map(in_weather, TARGETS), np.zeros(40), budget=3000, paired=True, seed=seed, **options)
    exact = (TARGETS + TARGETS.mean(axis=0)) / 2
    assert np.sum((result.models - exact) ** 2) < 0.03 * np.sum(exact**2)


@most_seeds(of=5)
def test_noise_that_the_seed_does_not_settle_is_borne(seed):
    rng, loss = np.random.default_rng(seed), in_weather(TARGETS[0])
    result = fl_opzo.minimize(
        [lambda x, seed: loss(x, seed) + 0.3 * rng.normal()], np.zeros(40), budget=4000, paired=True, seed=seed
    )
    assert np.sum((result.mean - TARGETS[0]) ** 2) < 0.05 * np.sum(TARGETS[0] ** 2)


@pytest.mark.parametrize("domain", [fl_opzo.Ball(2), fl_opzo.Box(-0.5, 0.5), fl_opzo.Simplex()], ids=repr)
def test_paired_calls_stay_in_the_domain_and_end_at_the_projection(domain):
    points, seeds, start = [], Counter(), np.full(40, 1 / 40)

    def loss(x, seed):
        points.append(x)
        seeds[seed] += 1
        return np.sum((x - TARGETS[0]) ** 2)

    def ends_at_the_projection(seed):
        result = fl_opzo.minimize([loss], start, budget=4000, domain=domain, paired=True, seed=seed)
        found, least, first = (loss(x, 0) for x in (result.mean, domain.project(TARGETS[0]), start))
        assert found - least < 0.08 * (first - least)

    for_most_seeds(ends_at_the_projection, of=5)
    np.testing.assert_allclose(domain.project(np.array(points)), points, atol=1e-12)
    assert len(seeds) > len(points) / 10 and np.median(list(seeds.values())) > 2
    assert all(type(seed) is int for seed in seeds)


@most_seeds()
def test_huge_values_are_reported_and_do_no_harm(seed):
    rng = np.random.default_rng(seed)
    loss = lambda x, seed: 1e10 if rng.random() < 0.02 else np.sum((x - TARGETS[0]) ** 2)  # noqa: E731
    with pytest.warns(UserWarning, match="1e\\+10|10000000000"):
        result = fl_opzo.minimize([loss], np.zeros(40), budget=3000, paired=True, seed=seed)
    assert np.sum((result.mean - TARGETS[0]) ** 2) < 0.01


def test_a_constant_gives_no_signal():
    with pytest.warns(UserWarning, match="No signal"):
        result = fl_opzo.minimize([lambda x, seed: math.sin(seed)], np.ones(40), budget=1000, paired=True)
    assert result.stop_reason == "no_signal" and (result.mean == 1).all()


def test_tune_scores_candidates_on_the_same_seeds_and_the_verdict_on_others():
    seeds = Counter()

    def validation(x, seed):
        seeds[seed] += 1
        return np.sum((x - TARGETS[0]) ** 2)

    fl_opzo.tune(
        [in_weather(TARGETS[0])] * 2, np.zeros(40), [validation] * 2, lams=[0, 1, math.inf], budget=600, paired=True
    )
    assert len(set(seeds.values())) <= 2 and min(seeds.values()) >= 2 and max(seeds.values()) <= 3


@most_seeds(of=5)
def test_a_problem_file_gives_its_programs_and_functions_the_seed(cli, tmp_path, seed):
    (tmp_path / "weather.py").write_text("def loss(x, seed): return (x[0] - 3) ** 2 + seed % 5")
    (tmp_path / "p.toml").write_text(
        'paired = true\n[parameters]\na = 0\n[sites]\nnorth.loss = "weather:loss"\n'
        'south.loss = ["awk", "-F[:,}]", "NF < 5 { exit 1 } { printf \\"%.17g\\", ($2 - 3) ^ 2 + $4 % 5 }"]'
    )
    run = tmp_path / f"run{seed}"
    assert not cli("fit", "--problem", tmp_path / "p.toml", "--budget", 120, "--seed", seed, "--out", run).status
    assert np.abs(np.loadtxt(run / "models.csv", delimiter=",", skiprows=1, usecols=1) - 3).max() < 1


def test_the_adversarial_example_finds_patterns_that_hurt_on_unseen_images():
    sites = adversarial.sites(3)
    for site, pattern in zip(sites, adversarial.hardest(sites, budget=600).models, strict=True):
        shuffled = np.random.default_rng(0).permutation(pattern)
        assert np.linalg.norm(pattern) <= adversarial.RADIUS
        assert site.accuracy(pattern) < site.accuracy(shuffled) - 0.2
