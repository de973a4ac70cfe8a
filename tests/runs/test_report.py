import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binomtest

import fl_opzo
from experiments.common.datasets import Dataset, synthetic
from fl_opzo.problem.population import Population
from fl_opzo.runs.report import charts, estimates, render
from fl_opzo.runs.storage import read_record
from fl_opzo.tasks.tables.model import TableModel

pytestmark = pytest.mark.usefixtures("drawing")
ODD_NAMES = ["<script>alert(1)</script>", r"$\frac{$", '"><img src=x>', "{{ 7*7 }}", "&amp;", "=1+1", "東京", "w" * 900]
QUICK = {"lam": "auto", "lams": "0,1,inf", "budget": 1000, "rounds": 10, "workers": 1}


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium isn't on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    """Opens a report with its tables unfolded, and checks that it asks for nothing else and fits the window."""

    def open_page(report, width=1000):
        page, events = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
        assert events == [report.as_uri()]
        assert page.locator("script, img, iframe").count() == 0
        ids = page.eval_on_selector_all("[id]", "all => all.map(one => one.id)")
        assert len(set(ids)) == len(ids)
        assert set(re.findall(r'(?:href="|url\()#([^")]+)', report.read_text())) <= set(ids)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    return open_page


@pytest.fixture(scope="module")
def tuned(tmp_path_factory, no_drawing):
    frame = synthetic().sample(frac=0.7, random_state=0)
    frame["site"] = frame["site"].cat.rename_categories(ODD_NAMES)
    frame = frame.set_axis(["site", ODD_NAMES[0], ODD_NAMES[1], ODD_NAMES[-1], "<b>y"], axis=1).assign(**{"<i>": 1})
    run = tmp_path_factory.mktemp("report") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(charts, "draw", no_drawing)
        Dataset("", frame, {"client": "site", "target": "<b>y"}).run(out=run, **QUICK)
    return run


@pytest.fixture(scope="module")
def wards():
    """54 hospitals that are much alike, but for one with high odds and one with low, and in the effect of smoking."""
    generator = np.random.default_rng(0)
    owners = np.arange(54).repeat(120)
    frame = pd.DataFrame({"site": [f"Hospital number {m}" for m in owners]}).assign(
        age=generator.normal(60, 10, len(owners)).round(),
        income=generator.normal(40_000, 12_000, len(owners)).round(),
        smokes=generator.choice(2, len(owners), p=[0.8, 0.2]),
        ward=generator.choice(["acute", "surgical"], len(owners)),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(generator.integers(0, 1500, len(owners)), "D"),
        beds=generator.integers(1, 5, 54)[owners],
    )
    levels = np.r_[2, -2, generator.normal(0, 0.1, 52)][owners]
    scores = levels + 0.03 * (frame.age - 60) - 2e-5 * (frame.income - 40_000)
    scores += frame.smokes * generator.normal(0.5, 1, 54)[owners]
    return frame.assign(y=np.where(generator.random(len(owners)) < expit(scores), "ill", "healthy"))


@pytest.fixture(scope="module")
def hospitals(wards, tmp_path_factory, no_drawing):
    run = tmp_path_factory.mktemp("hospitals") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(charts, "draw", no_drawing)
        Dataset("", wards, {"client": "site", "target": "y"}).run(out=run, budget=4000, workers=1)
    return run


def contents(run):
    tables = (pd.read_csv(run / f"{name}.csv") for name in ("models", "clients", "history"))
    path = pd.read_csv(run / "path.csv") if (run / "path.csv").exists() else None
    return json.loads((run / "summary.json").read_text()), *tables, path


def model_of(run):
    return read_record(run / "model.npz", TableModel)


def cells(page, section):
    """The texts of each row of a forest plot's table."""
    rows = page.locator(f"#{section} .estimates tbody tr")
    return rows.evaluate_all("all => all.map(row => [...row.querySelectorAll('td:not(.plot)')].map(x => x.innerText))")


def figures_in(text):
    return [float(x.replace("−", "-").replace(",", "")) for x in re.findall(r"−?\d[\d,.]*", text)]


def assert_rounded(text, values):
    """To the decimals that the text has."""
    decimals = min(len(digits) for digits in re.findall(r"\.(\d+)", text))
    assert figures_in(text) == pytest.approx(list(values), abs=0.501 * 10**-decimals)


def sections(page):
    return page.eval_on_selector_all("section", "all => all.map(one => one.id)")


def centres(elements):
    boxes = elements.evaluate_all("all => all.map(one => one.getBoundingClientRect().toJSON())")
    return np.array([[box["x"] + box["width"] / 2, box["y"] + box["height"] / 2] for box in boxes])


def dots(chart):
    return chart.locator("[id$=-dots] g:has(> title) :is(use, path)")


def tick_labels(chart):
    return chart.locator("[id*=-ytick] text")


def as_numbers(labels):
    return [float(text.replace("−", "-")) for text in labels.all_text_contents()]


@pytest.mark.parametrize("width", [1000, 360])
def test_the_verdict_comes_first_and_names_stay_text(tuned, visit, width):
    page = visit(tuned / "report.html", width)
    assert sections(page) == [
        "verdict",
        "warnings",
        "effects",
        "score",
        "path",
        "clients",
        "coefficients",
        "convergence",
        "notices",
    ]
    assert page.inner_text("h1") == "Predicting <b>y from 224 rows of 8 clients"
    assert set(ODD_NAMES[:2]) < set(page.locator("#effects td bdi").all_inner_texts())
    assert page.inner_text(".headline") == contents(tuned)[0]["verdict"]["headline"]
    assert set(ODD_NAMES[:-1]) < set(page.locator("#clients td:first-child").all_inner_texts())
    assert set(ODD_NAMES[:2]) < set(page.locator(".spreads td:first-child").all_inner_texts())
    assert page.locator("b, i").count() == 0
    assert "'<i>'" in page.inner_text("#notices")
    assert page.locator("#warnings li").all_inner_texts() == contents(tuned)[0]["warnings"]


def test_dots_lie_where_the_files_and_the_axes_say(tuned, visit):
    page, (_, _, clients, _, path) = visit(tuned / "report.html"), contents(tuned)
    figure = page.locator("#clients figure").nth(1)
    scale = np.polyfit(centres(figure.locator("[id*=-ytick] path"))[:, 1], as_numbers(tick_labels(figure)), 1)
    across, up = centres(dots(figure)).T
    gains = clients["score_shared"] - clients["score"]
    assert np.polyval(scale, up) == pytest.approx(gains, abs=np.ptp(gains) / 100)
    assert np.corrcoef(across, clients["training_rows"])[0, 1] > 0.99
    assert [charts.ORANGE in dot.get_attribute("style") for dot in dots(figure).all()] == list(gains < 0)
    tips = [
        f"{charts.readable(name)}: {charts.number(gain)}" for name, gain in zip(clients["client"], gains, strict=True)
    ]
    assert figure.locator("title").all_text_contents() == [tip.removeprefix("'") for tip in tips]  # CSV's apostrophe
    candidates = centres(dots(page.locator("#path")))
    assert len(candidates) == len(path)
    assert centres(page.locator("#path-chosen"))[0, 1] == pytest.approx(candidates[:, 1].max(), abs=0.01)


@pytest.mark.parametrize("width", [1000, 360])
def test_marks_lie_in_the_rows_that_name_them(tmp_path, visit, width):
    optima = np.random.default_rng(0).normal(size=(8, 3))
    losses = [lambda x, optimum=optimum: float(np.sum((x - optimum) ** 2)) for optimum in 3 * optima]
    fl_opzo.minimize(losses, [0, 0, 0], lam="learn", likelihood=True, budget=200, out=tmp_path / "run")
    page = visit(tmp_path / "run/report.html", width)
    forest = page.locator(".forest").first
    names = forest.locator(".names bdi")
    assert [tip.split(":")[0] for tip in forest.locator("title").all_text_contents()] == names.all_text_contents()
    assert centres(dots(forest))[:, 1] == pytest.approx(centres(names)[:, 1], abs=1)
    rows = centres(page.locator(".spreads td:first-child"))[:, 1]
    assert centres(page.locator(".strips g:has(> title)"))[:, 1] == pytest.approx(rows.repeat(8), abs=1)


@pytest.mark.parametrize("options", [[], ["--holdout", 0], ["--lam", "inf", "--rounds", 1]])
def test_fit_has_one_too(cli, table, tmp_path, visit, options):
    assert cli("fit", *table, "--budget", 500, *options, "--out", tmp_path / "run").status == 0
    page = visit(tmp_path / "run/report.html")
    scores = ["score"] if "--holdout" in options else ["score", "clients"]
    middle = [*scores, "coefficients"] if "--lam" in options else ["levels", *scores]
    summary = contents(tmp_path / "run")[0]
    warnings, notices = ([name] * bool(summary[name]) for name in ("warnings", "notices"))
    assert sections(page) == ["verdict", *warnings, "effects", *middle, "convergence", *notices]
    assert page.locator("#convergence [id$=-line] path").count() == 1


STEPS = {  # by parameter: its column, and its step in words and in units
    "age": ("age", "per unit (drawn per 10)", 1),
    "beds": ("beds", "per unit", 1),
    "day": ("day", "per year", 365.25),
    "income": ("income", "per 10,000", 10_000),
    "smokes": ("smokes", "per unit", 1),
    "ward=surgical": ("ward", "surgical against acute", 1),
}


def test_odds_ratios_are_those_of_the_population(hospitals, visit):
    page, found = visit(hospitals / "report.html"), pd.read_csv(hospitals / "population.csv", index_col=0)
    assert "the odds that y is ill" in page.inner_text("#effects p")
    rows = dict(zip(STEPS, cells(page, "effects"), strict=True))
    for parameter, (column, words, step) in STEPS.items():
        (name, ratio, clients), own = rows[parameter], found.loc[parameter]
        assert name == f"{column}\n{words}"
        assert_rounded(ratio, np.exp(step * own[["mean", "low", "high"]]))
        if column != "beds":
            assert_rounded(clients, np.exp(step * (own["mean"] + np.array([-1.96, 1.96]) * own["spread"])))
    verdicts = [rows[parameter][2].split("\n")[0] for parameter in ("smokes", "age", "beds")]
    assert verdicts == ["yes", "not clearly", "one for all"]


@pytest.mark.parametrize("width", [1000, 360])
def test_forests_show_what_their_axes_say(hospitals, visit, width):
    page, found = visit(hospitals / "report.html", width), pd.read_csv(hospitals / "population.csv", index_col=0)
    steps = [10 if parameter == "age" else step for parameter, (_, _, step) in STEPS.items()]
    effects = found.loc[list(STEPS), ["low", "mean", "high"]].mul(steps, axis=0)
    levels = contents(hospitals)[2].sort_values("level", ascending=False)[["level_low", "level", "level_high"]]
    for section, expected in {"#effects": effects.to_numpy(), "#levels": levels.to_numpy()}.items():
        ticks = page.locator(f"{section} th text")
        scale = np.polyfit(centres(ticks)[:, 0], np.log(as_numbers(ticks)), 1)
        bars = page.locator(f"{section} .interval")
        lengths = np.array(bars.evaluate_all("all => all.map(one => one.getTotalLength())"))
        marks = centres(page.locator(f"{section} circle"))[:, :1] + lengths[:, None] * [-0.5, 0, 0.5]
        assert np.polyval(scale, marks) == pytest.approx(expected, abs=abs(scale[0]))  # within a pixel


def test_every_hospital_is_named_and_the_planted_ones_stand_out(hospitals, wards, visit):
    page, clients = visit(hospitals / "report.html"), contents(hospitals)[2].set_index("client")
    rows = cells(page, "levels")
    assert sorted(row[0] for row in rows) == sorted(set(wards["site"]))
    assert (rows[0][0], rows[-1][0]) == ("Hospital number 0", "Hospital number 1")
    for name, _, level, interval in rows:
        assert_rounded(f"{level} {interval}", np.exp(clients.loc[name, ["level", "level_low", "level_high"]]))
    above, below = (set(page.locator(f"tr.{side} bdi").all_inner_texts()) for side in ("above", "below"))
    assert rows[0][0] in above == set(clients.index[clients["level_low"] > 0])
    assert rows[-1][0] in below == set(clients.index[clients["level_high"] < 0])
    assert figures_in(page.inner_text("#levels p")) == [len(above | below), 54, 95, len(above), len(below), 3, 5]


@pytest.mark.parametrize("count", [101, 2410, 100_000])
def test_of_many_clients_the_most_outlying_are_named(hospitals, count, tmp_path, visit):
    summary, models, clients, history, _ = contents(hospitals)
    generator = np.random.default_rng(0)
    level, margin = generator.normal(0, 0.3, count), generator.uniform(0.3, 1, count)
    level[50], margin[50] = 0.2, 0.01  # far out by its error, and not by its rank
    clients = clients.sample(count, replace=True, random_state=0, ignore_index=True).assign(
        client=[f"site {m}" for m in range(count)], level=level, level_low=level - margin, level_high=level + margin
    )
    report = render(summary, models, clients, history, None, None, model_of(hospitals))
    assert len(report) < 250_000
    (tmp_path / "report.html").write_text(report, encoding="utf-8")
    page = visit(tmp_path / "report.html", 360)
    assert "site 50" in page.locator("tr.above bdi").all_inner_texts() and len(cells(page, "levels")) == 20
    counts = figures_in(page.inner_text("#levels p"))
    assert counts[:2] == [np.sum(abs(level) > margin), count] and counts[-2] == round(count / 20)
    labels = tick_labels(page.locator("#levels"))
    scale = np.polyfit(centres(page.locator("#levels [id*=-ytick] path"))[:, 1], np.log(as_numbers(labels)), 1)
    top = page.locator("#band-above path").evaluate("one => one.getBoundingClientRect().top")
    assert np.polyval(scale, top) == pytest.approx((level + margin)[level > margin].max(), abs=0.03)


@pytest.mark.parametrize(
    ("loss", "measure", "shown"),
    [
        ("logistic", "Odds ratio", np.exp),
        ("poisson", "Rate ratio", np.exp),
        ("squared", "Difference", float),
        ("quantile", "Difference", float),
        ("hinge", "Difference in score", float),
    ],
)
def test_a_given_lam_has_the_mean_models_effects(loss, measure, shown, tmp_path, visit):
    frame, run = synthetic(), tmp_path / "run"
    frame["y"] = frame["y"] > 0 if loss in ("logistic", "hinge") else frame["y"].abs().round()
    Dataset("", frame, {"client": "site", "target": "y"}).run(loss=loss, lam=1, budget=500, workers=1, out=run)
    page = visit(run / "report.html")
    assert page.locator("#effects th").all_inner_texts()[1] == measure
    assert "a fit without --lam" in page.inner_text("#effects") and not page.locator(".interval").count()
    for (_, effect), mean in zip(cells(page, "effects"), contents(run)[1].iloc[:, 2:].mean(), strict=True):
        assert_rounded(effect, [shown(mean)])


@pytest.mark.parametrize("curves", [False, True])
def test_each_class_has_its_effects_and_a_bend_is_none(tmp_path, visit, curves):
    run, frame = tmp_path / "run", synthetic(6, 60, 2, classes=3)
    frame.loc[frame["x0"].abs() > 1.3, "y"] = "class 0"
    Dataset("", frame, {"client": "site", "target": "y"}).run(budget=4000, workers=1, out=run, curves=curves)
    found, rows = pd.read_csv(run / "population.csv", index_col=0), cells(visit(run / "report.html"), "effects")
    assert len(rows) == 6 + 3 * ("x0*x1[class 0]" in found.index) and ("x0~1[class 0]" in found.index) == curves
    for name, effect, _ in rows:
        parameter = re.sub(r" → (.*)\n.*", r"[\1]", name).replace(" × ", "*")
        assert_rounded(effect, found.loc[parameter, ["mean", "low", "high"]])


def test_a_column_that_others_determine_has_no_estimate(tmp_path, visit):
    frame = synthetic().assign(x3=lambda rows: rows.x0 - 2 * rows.x1)
    Dataset("", frame, {"client": "site", "target": "y"}).run(budget=2000, workers=1, out=tmp_path / "run")
    page = visit(tmp_path / "run/report.html")
    assert [row[1] == "not estimable" for row in cells(page, "effects")] == [False, False, False, True]
    assert "The other features determine 'x3'" in page.inner_text("#warnings")


def test_the_score_has_its_baseline_and_binomial_intervals(hospitals, tmp_path, visit):
    summary, *tables = contents(hospitals)
    groups = [{"rows": n, "predicted": p, "observed": k / n} for n, p, k in [(20, 0.1, 0), (200, 0.4, 90), (8, 0.9, 7)]]
    summary["score"] |= {"baseline": 0.6931, "auc": 0.75, "calibration": groups}
    (tmp_path / "report.html").write_text(render(summary, *tables, None, model_of(hospitals)), encoding="utf-8")
    page = visit(tmp_path / "report.html")
    expected = [summary["score"]["by_row"], 0.6931, 0.75]
    assert as_numbers(page.locator("#score dd:not(:last-child)")) == pytest.approx(expected, abs=1e-4)
    chart = page.locator("#score figure")
    scale = np.polyfit(centres(chart.locator("[id*=-ytick] path"))[:, 1], as_numbers(tick_labels(chart)), 1)
    boxes = page.locator("#calibration-bars path").evaluate_all(
        "all => all.map(x => x.getBoundingClientRect().toJSON())"
    )
    for box, group in zip(boxes, groups, strict=True):
        interval = binomtest(round(group["observed"] * group["rows"]), group["rows"]).proportion_ci(method="wilson")
        assert np.polyval(scale, [box["bottom"], box["top"]]) == pytest.approx(interval, abs=0.005)


@pytest.mark.parametrize(("clients", "features", "shown"), [(8, 0, 0), (1, 3, 3), (3, 400, 100)])
def test_tables_of_odd_shapes_have_one(clients, features, shown, tmp_path, visit):
    data = Dataset("", synthetic(clients, 40, features), {"client": "site", "target": "y"})
    data.run(budget=2000, workers=1, out=tmp_path / "run", **{"lam": 1} if features > shown else {})
    assert len(cells(visit(tmp_path / "run/report.html", 360), "effects")) == shown


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_figures_and_ticks_hold_at_any_scale(loss):
    for size in np.geomspace(1e-5, 300, 60) if loss == "logistic" else np.geomspace(1e-12, 1e12, 200):
        axis, score = estimates.Axis.around(np.array([-size, size / 3]), loss), np.log if loss == "logistic" else float
        texts = {-size: axis.text(-size, size / 4), **axis.ticks}
        shown = [score(float(text.replace("−", "-").replace(",", ""))) for text in texts.values()]
        assert shown == pytest.approx(list(texts), abs=size / 15)
        assert 2 <= len(axis.ticks) <= 6


def test_black_boxes_have_one(tmp_path, visit):
    losses = [lambda x, centre=centre: float(np.sum((x - centre) ** 2)) for centre in (1, 2, 4)]
    fl_opzo.tune(losses, [0, 0], losses, lams=[0, 1], budget=300, out=tmp_path / "tuned")
    assert visit(tmp_path / "tuned/report.html").locator("figure").count() == 4
    result = fl_opzo.minimize([lambda x: 1.0], [0], budget=300, out=tmp_path / "flat")
    assert result.warnings[0] in visit(tmp_path / "flat/report.html").inner_text("#warnings")


def test_a_study_has_one(tmp_path, visit):
    study = fl_opzo.Study(["north", "south"], x0=[0, 0], lam=1.0, budget=20, out=tmp_path / "run")
    while not study.done:
        for trial in study.ask():
            study.tell(trial, float(np.sum((trial.x - (trial.client == "north")) ** 2)))
    study.result()
    assert dots(visit(tmp_path / "run/report.html").locator("#clients")).count() == 2


def test_a_private_run_has_one(tmp_path, visit):
    columns = {name: {"low": -10, "high": 10} for name in ("x0", "x1", "x2", "y")}
    columns["site"] = {"levels": [f"s{m}" for m in range(8)]}
    options = {"client": "site", "target": "y", "columns": columns, "workers": 1}
    Dataset("", synthetic(), options).run(epsilon=3, rounds=5, out=tmp_path / "run")
    page = visit(tmp_path / "run/report.html")
    assert page.locator(".strips svg").count() == 1
    assert page.locator("#effects .interval").count() == 3


def test_a_pytorch_model_has_one(tmp_path, visit):
    torch = pytest.importorskip("torch")
    from fl_opzo.torch import fit

    torch.manual_seed(0)
    data = {name: (torch.randn(30, 4), torch.randint(3, (30,))) for name in "ab"}
    fit(torch.nn.Linear(4, 3), data, budget=200, test=data, gradients=True, out=tmp_path / "run")
    assert visit(tmp_path / "run/report.html").locator("#convergence [id$=-line] path").count() == 3


@pytest.mark.parametrize(("count", "features"), [(2410, 3), (100_000, 3), (100, 2000), (2410, 100), (30, 100)])
def test_the_page_stays_small(tuned, count, features):
    summary, _, clients, history, path = contents(tuned)
    generator = np.random.default_rng(0)
    clients = clients.sample(count, replace=True, random_state=0, ignore_index=True)
    clients["training_rows"] = generator.geometric(0.05, count)
    models = pd.DataFrame(generator.normal(size=(count, features))).add_prefix("x")
    models.insert(0, "client", clients["client"])
    page = render(summary | {"warnings": ["w" * 10_000] * 150}, models, clients, history, path)
    assert len(page) < 500_000
    assert not re.search(r"\bnan\b|https?:", page)


@pytest.mark.parametrize("values", [[0, 0], [5, 5], [-1e-12, 3e-12], [1e6, 1e6 + 0.01], [-1e200, 1e200], [0.1, 0.7]])
def test_any_range_gets_labels_that_differ(values, tmp_path, visit):
    [chart] = charts.convergence(pd.DataFrame({"evaluations": [1, 2], "objective": values}))
    (tmp_path / "chart.html").write_text(f'<meta charset="utf-8"><link rel="icon" href="data:,">{chart.svg}')
    page = visit(tmp_path / "chart.html")
    labels, box = tick_labels(page), page.locator("svg").bounding_box()
    assert 2 <= len(set(as_numbers(labels))) == labels.count() <= 6
    assert all(box["y"] < y < box["y"] + box["height"] for _, y in centres(labels))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values", [[0], [np.nan], [1, 2, np.nan, np.inf, -np.inf], [1e-300, 3e-300], [1e150], [-1e150, 1e-300, 1e150]]
)
def test_odd_values_and_names_neither_raise_nor_warn(tuned, values):
    summary, models, clients, history, path = contents(tuned)
    models["client"] = clients["client"] = [*ODD_NAMES[:-1], "\x00\x1b\u202e"]
    for table, column in (
        (clients, "score"),
        (history, "objective"),
        (path, "validation_score"),
        (models, "intercept"),
    ):
        table[column] = np.resize(np.array(values, float), len(table))
    each = models.iloc[:, 1:].to_numpy()
    population = Population(each[0], abs(each[1]), abs(each[2]), abs(each[3]), each, abs(each), each[0] > 0)
    page = render(summary | {"population": {"text": ""}}, models, clients, history, path, population)
    clients = clients.assign(level=clients["score"], level_low=-abs(clients["score"]), level_high=clients["score"])
    for given in (population, None):
        page += render(summary, models, clients, history, path, given, model_of(tuned))
    assert not re.search(r"\bnan\b|[\x00\x1b\u202e]|<script|<img", page)


def test_the_users_settings_and_threads_change_nothing(tuned):
    expected = render(*contents(tuned))
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "font.family": "absent"}):
        before = matplotlib.rcParams.copy()
        with ThreadPoolExecutor(2) as threads:
            assert list(threads.map(lambda _: render(*contents(tuned)), range(2))) == [expected] * 2
        assert matplotlib.rcParams.copy() == before


def test_a_run_needs_no_home_and_no_backend(tmp_path):
    (tmp_path / "file").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    environment |= {"HOME": str(tmp_path / "file/home"), "MPLBACKEND": "absent"}
    program = f"""
import os, sys, fl_opzo
fl_opzo.minimize([lambda x: float(x @ x)], [1.0], budget=30, out={str(tmp_path / "run")!r})
assert os.environ["MPLBACKEND"] == "absent" and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert "<svg" in (tmp_path / "run/report.html").read_text()
