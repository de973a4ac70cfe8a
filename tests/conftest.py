import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from fl_opzo.cli.main import main

# Before NumPy is imported. Its matrices are small here, and BLAS's idle threads would spin on the other worker's core.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_xdist_auto_num_workers(config):
    """Two workers for the whole suite, and none for a part of it, which they would only delay.

    Tests that start Ray or Flower's daemons share an `xdist_group`: they take turns while the other worker computes.
    """
    return 2 if config.args_source is pytest.Config.ArgsSource.TESTPATHS and not config.option.keyword else 0


def pytest_configure(config):
    config.addinivalue_line("markers", "last: it waits for work that an earlier test has started in the background")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("last") is not None)


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """A run waits for the disk some thirty times, which only a power cut could tell. Subprocesses still do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(scope="session", autouse=True)
def no_drawing():
    """Reports get empty charts, which saves some 0.2 s a run. It gives the real `draw`. Subprocesses still draw."""
    from fl_opzo.runs.report import charts

    draw = charts.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(charts, "draw", lambda *arguments, **options: "")
        yield draw


@pytest.fixture
def drawing(no_drawing, monkeypatch):
    """Reports get their charts in this test."""
    monkeypatch.setattr("fl_opzo.runs.report.charts.draw", no_drawing)


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return run


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the public data sets aren't in {folder}")
    return folder


@pytest.fixture
def table(tmp_path):
    """The arguments that name a small regression table of eight clients."""
    from experiments.common.datasets import synthetic

    synthetic().to_csv(tmp_path / "table.csv", index=False)
    return [tmp_path / "table.csv", "--client", "site", "--target", "y"]
