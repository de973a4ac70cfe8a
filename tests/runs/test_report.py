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

import fl_opzo
from experiments.common.datasets import Dataset, synthetic
from fl_opzo.problem.population import Population
from fl_opzo.runs.report import charts, render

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


def contents(run):
    tables = (pd.read_csv(run / f"{name}.csv") for name in ("models", "clients", "history", "path"))
    return json.loads((run / "summary.json").read_text()), *tables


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
    assert sections(page) == ["verdict", "path", "clients", "coefficients", "convergence", "warnings"]
    assert page.inner_text("h1") == contents(tuned)[0]["verdict"]["headline"]
    assert set(ODD_NAMES[:-1]) < set(page.locator("#clients td:first-child").all_inner_texts())
    assert set(ODD_NAMES[:2]) < set(page.locator(".spreads td:first-child").all_inner_texts())
    assert page.locator("b, i").count() == 0
    assert "'<i>'" in page.inner_text("#warnings")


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
def test_marks_lie_in_the_rows_that_name_them(cli, table, tmp_path, visit, width):
    assert cli("fit", *table, "--lam", "learn", "--budget", 1000, "--out", tmp_path / "run").status == 0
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
    learned = [] if "--lam" in options else ["population"]
    assert sections(page) == ["verdict", *learned, "clients", "coefficients", "convergence", "warnings"]
    assert page.locator("#convergence [id$=-line] path").count() == 1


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
    assert visit(tmp_path / "run/report.html").locator(".strips svg").count() == 1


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
