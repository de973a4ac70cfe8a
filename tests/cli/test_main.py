import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from fl_opzo.settings.declare import declared
from fl_opzo.settings.options import Settings

ROOT = Path(__file__).parents[2]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_help_imports_nothing_heavy():
    code = (
        "import sys\nfrom fl_opzo.cli.main import main\ntry:\n main(['fit', '--help'])\nfinally:\n"
        " print('loaded:', *sorted(sys.modules.keys() & {'numpy', 'pandas', 'numba', 'flwr', 'rich'}))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--lam-intercept" in printed
    assert printed.endswith("loaded:\n")


def test_every_option_is_a_run_config_key_and_is_documented():
    keys = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    assert keys.keys() == declared(Settings).keys() | {"config", "resume"}
    manual = (ROOT / "docs" / "options.md").read_text()
    assert [name for name in declared(Settings) if f"`--{name}" not in manual and f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--lam", "-1"], "--lam must be a number from 0 to inf"),
        (["--lam", "-inf"], "--lam must be"),
        (["--lam", "nan"], "--lam must be"),
        (["--budget", "10"], "too small to calibrate"),
        (["--budget", "200", "--rounds", "500"], "fewer rounds"),
        (["--target", "yy"], "Did you mean 'y'"),
        (["--client", "sight"], "Did you mean 'site'"),
        (["--target", "y>1000"], "y>1000"),
        (["--holdout", "1"], "--holdout must be"),
        (["--schedule", "paper", "--step", "1"], "step sizes follow from λ"),
        (["--graph", "chain", "--lam", "inf"], "finite"),
        (["--graph", "nowhere.csv"], "nowhere.csv"),
        (["--config", "nowhere.toml"], "nowhere.toml"),
        (["--loss", "logistic"], "logistic"),
        (["--lamb", "1"], "Unknown arguments: --lamb"),
        (["nowhere.csv"], "nowhere.csv"),
    ],
    ids=str,
)
def test_bad_input_gets_one_message_before_ray_starts_or_anything_is_written(
    cli, table, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.setattr("fl_opzo.flower.ray.launcher.run_on_ray", pytest.fail)
    printed = cli("fit", *table, "--engine", "ray", "--out", tmp_path / "new" / "run", *arguments)
    assert (printed.status, printed.out, printed.err.count("\n")) == (2, "", 1)
    assert message in printed.err
    assert not (tmp_path / "new").exists()


def test_an_empty_file(cli, tmp_path):
    (tmp_path / "empty.csv").touch()
    printed = cli("fit", tmp_path / "empty.csv", "--target", "y", "--out", tmp_path / "run")
    assert (printed.status, "empty.csv" in printed.err) == (2, True)


def test_a_config_with_an_unknown_key_names_the_file_and_the_nearest(cli, table, tmp_path):
    (tmp_path / "mine.toml").write_text("budgett = 100")
    printed = cli("fit", *table, "--config", tmp_path / "mine.toml", "--out", tmp_path / "run")
    assert (printed.status, "mine.toml" in printed.err, "'budget'" in printed.err) == (2, True, True)


def test_force_replaces_only_a_run_and_keeps_the_users_own_files(cli, table, tmp_path):
    run, other = tmp_path / "run", tmp_path / "other"
    other.mkdir()
    (other / "summary.json").write_text("{}")
    assert cli("fit", *table, "--out", other, "--force").status == 2
    assert contents(other) == {"summary.json": b"{}"}

    cli("tune", *table, "--lams", "0,1", "--budget", 200, "--out", run)
    (run / "notes.txt").write_text("mine")
    before = contents(run)
    assert "--force" in cli("fit", *table, "--out", run).err
    assert contents(run) == before
    assert cli("fit", *table, "--lam", 7, "--budget", 200, "--out", run, "--force").status == 0
    assert contents(run).keys() == before.keys() - {"path.csv"}
    assert b"lam = 7" in contents(run)["config.toml"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["other", "run", "table.csv"]


def test_force_leaves_the_old_run_until_the_new_one_succeeds(cli, table, tmp_path, monkeypatch):
    run = tmp_path / "run"
    cli("fit", *table, "--budget", 200, "--out", run)
    before = contents(run)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("fl_opzo.cli.display.Display.progress", interrupt)
        assert cli("fit", *table, "--lam", 7, "--budget", 200, "--out", run, "--force").status == 130
    assert contents(run) == before
    assert cli("resume", run).status == 0
    assert b"lam = 7" in contents(run)["config.toml"]
