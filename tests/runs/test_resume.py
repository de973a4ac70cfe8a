import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import fl_opzo
from fl_opzo.runs import storage
from fl_opzo.runs.folder import RunFolder

FIT, TUNE = ["fit", "--lam", 1], ["tune", "--lams", "0,1,inf"]
SMALL = ["--batch", 8, "--budget", 600, "--rounds", 16]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def results(folder):
    summary = json.loads((folder / "summary.json").read_text()) | {"resumed_from_round": None}
    return summary, {name: content for name, content in contents(folder).items() if name.endswith(".csv")}


@pytest.fixture
def cut_short(cli, table, tmp_path, monkeypatch):
    """Runs a command whole, and again with Ctrl-C after a round. Every round is saved."""
    monkeypatch.setattr("fl_opzo.runs.journal._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("fl_opzo.runs.journal._WORK_FOR_EACH_SAVE", 0)

    def run(command=FIT, after=9):
        def progress(_, done, round_):
            if round_ == after:
                raise KeyboardInterrupt

        assert cli(*command, *table, *SMALL, "--out", tmp_path / "whole").status == 0
        with monkeypatch.context() as patch:
            patch.setattr("fl_opzo.cli.display.Display.progress", progress)
            printed = cli(*command, *table, *SMALL, "--out", tmp_path / "cut")
        assert printed.status == 130
        assert f"fl-opzo resume {tmp_path / 'cut'}" in printed.err
        return tmp_path / "cut", tmp_path / "whole"

    return run


@pytest.mark.parametrize(
    ("command", "after"), [(FIT, 0), (FIT, 9), (FIT, 16), (TUNE, 5), (TUNE, 16), (TUNE, 20)], ids=str
)
def test_a_resumed_run_equals_the_undisturbed_one(cli, cut_short, command, after):
    cut, whole = cut_short(command, after)
    assert cli("resume", cut, "--workers", 2).status == 0
    assert results(cut) == results(whole)
    assert json.loads((cut / "summary.json").read_text())["resumed_from_round"] == after


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b.replace(b'rounds": [9', b'rounds": [8'),
        lambda b: b.replace(b"{'descr': '|u1'", b"z'descr': '|u1'"),
    ],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, cut_short, damage):
    cut, whole = cut_short()
    (cut / "checkpoint.npz").write_bytes(damage((cut / "checkpoint.npz").read_bytes()))
    printed = cli("resume", cut)
    assert (printed.status, "damaged" in printed.err, "round 8" in printed.err) == (0, True, True)
    assert results(cut) == results(whole)


def test_two_damaged_checkpoints_are_refused(cli, cut_short):
    cut, _ = cut_short()
    for path in cut.glob("checkpoint*"):
        path.write_bytes(b"junk")
    assert cli("resume", cut).status == 2


def test_a_changed_file_or_setting_is_refused_by_name(cli, cut_short, table):
    cut, whole = cut_short()
    for path, old, new, name in (
        (table[0], "s0,", "s1,", "'table.csv'"),
        (cut / "config.toml", "batch = 8", "batch = 9", "'batch'"),
    ):
        text = path.read_text()
        path.write_text(text.replace(old, new, 1))
        before, printed = contents(cut), cli("resume", cut)
        assert (printed.status, name in printed.err, contents(cut)) == (2, True, before)
        path.write_text(text)
    assert cli("resume", cut).status == 0
    assert results(cut) == results(whole)


def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, cut_short, monkeypatch):
    cut, whole = cut_short()
    saved, sync = (cut / "checkpoint.npz").read_bytes(), os.fsync

    def full(descriptor):
        if any(cut.glob(".checkpoint*")):
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        printed = cli("resume", cut)
    assert (printed.status, "No space left" in printed.err, (cut / "checkpoint.npz").read_bytes()) == (1, True, saved)
    assert cli("resume", cut).status == 0
    assert results(cut) == results(whole)


def test_two_runs_cannot_share_a_folder(cli, cut_short, table):
    cut, _ = cut_short()
    with RunFolder.open(cut):
        for printed in (cli("resume", cut), cli(*FIT, *table, "--out", cut, "--force")):
            assert (printed.status, "in use" in printed.err) == (2, True)


def test_a_folder_that_is_taken_while_its_holder_leaves_stays_locked(tmp_path, monkeypatch):
    """filelock up to 3.29.4 deletes the lock's file on release, which is by then the next holder's."""
    (tmp_path / "checkpoint.npz").touch()
    first = RunFolder.open(tmp_path)
    release = first._locks[0].release
    with monkeypatch.context() as patch:
        patch.setattr(first._locks[0], "release", lambda: None)
        first.close()
    with RunFolder.open(tmp_path):
        release()
        with pytest.raises(ValueError, match="in use"):
            RunFolder.open(tmp_path)


def test_resuming_a_finished_run_changes_nothing(cli, cut_short):
    _, whole = cut_short()
    before = contents(whole), {path: path.stat().st_mtime_ns for path in whole.iterdir()}
    assert cli("resume", whole).status == 0
    assert (contents(whole), {path: path.stat().st_mtime_ns for path in whole.iterdir()}) == before


def test_a_newer_format_is_refused(cli, cut_short, table, tmp_path, monkeypatch):
    cut, whole = cut_short()
    monkeypatch.setattr(storage, "FORMAT", 0)
    for printed in (
        cli("resume", cut),
        cli("resume", whole),
        cli("predict", whole, table[0], "--out", tmp_path / "p.csv"),
    ):
        assert (printed.status, "Upgrade fl-opzo" in printed.err) == (2, True)


@pytest.mark.parametrize("signal_", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_signals_save_and_print_the_command_that_resumes(table, tmp_path, signal_):
    run = tmp_path / "run"
    command = [sys.executable, "-m", "fl_opzo", "fit", *table, "--budget", "1e9", "--rounds", "1e6", "--out", run]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal_, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not (
            (run / "history.csv").exists() and (run / "history.csv").stat().st_size > 500
        ):
            time.sleep(0.02)
        process.send_signal(signal_)
        printed = process.communicate(timeout=60)[1]
    assert (process.returncode, f"fl-opzo resume {run}" in printed, "Traceback" in printed) == (
        128 + signal_,
        True,
        False,
    )
    with RunFolder.open(run) as folder:
        assert folder.load()[0].costs.rounds >= len(folder.rows("history.csv")[1:]) - 1 > 0


@pytest.mark.parametrize(("solver", "budget"), [("ps", 400), ("surrogate", 30)])
@pytest.mark.parametrize("function", [fl_opzo.minimize, fl_opzo.tune])
def test_the_same_python_call_resumes(cli, tmp_path, function, solver, budget):
    calls = []

    def call(stop=None, **options):
        def loss(centre):
            def value(x):
                calls.append(centre)
                if len(calls) == stop:
                    raise KeyboardInterrupt
                return float(np.abs(x - centre).sum() + 0.01 * np.sin(1e6 * x.sum()))

            return value

        calls.clear()
        losses = [loss(1), loss(2)]
        more = {"validation": losses, "lams": [0.1, 1]} if function is fl_opzo.tune else {}
        return function(losses, **{"x0": np.zeros(2), "budget": budget, "solver": solver} | more | options)

    whole, needed = call(), len(calls)
    with pytest.raises(KeyboardInterrupt):
        call(stop=needed // 2, out=tmp_path)
    assert "Repeat that call" in cli("resume", tmp_path).err
    for changed, name in (({"budget": 500}, "budget"), ({"x0": np.ones(2)}, "x0")):
        with pytest.raises(ValueError, match=name):
            call(out=tmp_path, **changed)
    resumed = call(out=tmp_path)
    assert len(calls) < 0.7 * needed
    with pytest.warns(UserWarning, match="no loss was called"):
        again = call(out=tmp_path)
    assert not calls
    for result in (resumed, again):
        np.testing.assert_array_equal(result.models, whole.models)
        assert (result.history, result.lam, result.path) == (whole.history, whole.lam, whole.path)
