"""`fl-opzo compare`, against the figures in the runs' own files."""

import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fl_opzo

pytestmark = pytest.mark.filterwarnings("ignore::fl_opzo.errors.RunWarning")
HOSTILE = "=a|<b>&_%\\"


def compared(cli, *runs):
    ended = cli("compare", *runs)
    assert ended.status == 0
    return pd.read_csv(io.StringIO(ended.out)), " ".join(ended.err.split())


def bowls(out, centre=1.0, **options):
    losses = [lambda x, m=m: float((x - centre - m) @ (x - centre - m)) for m in range(2)]
    fl_opzo.minimize(losses, [0.0, 0.0], budget=40, out=out, **options)
    return out


def test_runs_that_differ_only_by_seed_share_a_row(cli, table, tmp_path):
    runs = {(lam, seed): tmp_path / f"lam{lam}-seed{seed}" for seed in range(3) for lam in (0, 1)}
    for (lam, seed), run in runs.items():
        assert (
            cli(
                "fit", *table, "--lam", lam, "--seed", seed, "--workers", 1 + seed, "--budget", 300, "--out", run
            ).status
            == 0
        )
    found, _ = compared(cli, *runs.values(), runs[0, 0])
    assert list(found.lam) == [0, 1] and list(found.runs) == [3, 3] and found.name[1] == str(tmp_path / "lam1")
    summaries = [json.loads((runs[1, seed] / "summary.json").read_text()) for seed in range(3)]
    scores = [summary["score"]["by_client"] for summary in summaries]
    worst = np.mean([pd.read_csv(runs[1, seed] / "clients.csv").score.max() for seed in range(3)])
    sent = np.mean([summary["bytes_sent"] for summary in summaries])
    expected = [np.mean(scores), np.std(scores, ddof=1), worst, round(sent)]
    np.testing.assert_allclose(found.loc[1, ["score", "score_sd", "worst_tenth", "bytes"]].astype(float), expected)


def test_other_losses_under_the_same_settings_are_kept_apart(cli, tmp_path):
    runs = [
        bowls(tmp_path / f"{name}{seed}", centre, seed=seed) for name, centre in (("a", 1), ("b", 5)) for seed in (0, 1)
    ]
    found, notes = compared(cli, *runs, bowls(tmp_path / "boxed", seed=2, domain=fl_opzo.Box(-1, 1)))
    assert [Path(name).name for name in found.name] == ["a", "b", "boxed"] and list(found.runs) == [2, 2, 1]
    assert np.isnan(found.score_sd[2]) and "training objective" in notes


def test_stored_runs_of_every_format_and_task_compare(cli, tmp_path, drawing):
    runs = [path.parent for path in Path(__file__).parent.glob("format-*/*/summary.json")]
    found, notes = compared(cli, *runs)
    assert found.runs.sum() == len(runs) > 5 and found.score.notna().all() and "different kinds" in notes
    assert cli("compare", *runs, "--out", tmp_path / "all.html").status == 0
    page = (tmp_path / "all.html").read_text()
    histories = [pd.read_csv(run / "history.csv").filter(regex="^(objective|held_out_)") for run in runs]
    curves = sum(history.notna().any().sum() for history in histories)  # a private run has none
    assert len(re.findall(r'<g id="(?:objective|held_out_\w+)-band\d+"', page)) == curves >= len(found)
    assert all(axis in page for axis in ("Rounds", "Bytes sent", "Evaluations for each client"))


@pytest.mark.parametrize(
    ("suffix", "cell"),
    [
        ("csv", "\n'=a|<b>&_%\\,"),
        ("md", r"| =a\|\<b\>\&\_%\\ |"),
        ("tex", r"=a\textbar{}\textless{}b\textgreater{}\&\_\%\textbackslash{} &"),
        ("html", "<td>=a|&lt;b&gt;&amp;_%\\</td>"),
    ],
)
def test_a_name_stays_text_in_every_format(suffix, cell, cli, tmp_path, monkeypatch, drawing):
    monkeypatch.chdir(tmp_path)
    assert cli("compare", bowls(HOSTILE), "--out", f"table.{suffix}").status == 0
    assert cell in Path(f"table.{suffix}").read_text()


def test_bad_input_gets_one_message(cli, tmp_path):
    run = bowls(tmp_path / "run")
    unfinished, edited = (shutil.copytree(run, tmp_path / name) for name in ("unfinished", "edited"))
    (unfinished / "summary.json").unlink()
    (edited / "history.csv").write_text("a;b\n")
    for arguments, words in [
        ([run, tmp_path / "none"], "holds no run"),
        ([unfinished], "is unfinished"),
        ([edited], "was changed"),
        ([run, "--out", tmp_path / "table.xlsx"], "must end in .csv"),
        ([run, "--out", run / "report.html"], "would be lost"),
        ([run, "--out", tmp_path / "none" / "table.md"], "can't be written"),
    ]:
        ended = cli("compare", *arguments)
        assert ended.status == 2 and words in " ".join(ended.err.split()) and not ended.out


def test_the_page_plots_the_score_against_lam(cli, table, tmp_path, drawing):
    for lam in ("0", "0.5", "inf"):
        assert cli("fit", *table, "--lam", lam, "--budget", 200, "--out", tmp_path / "runs" / lam).status == 0
    assert cli("compare", *(tmp_path / "runs").iterdir(), "--out", tmp_path / "lams.html").status == 0
    chart = (tmp_path / "lams.html").read_text().partition("Final score")[2]
    assert all(f">{label}</text>" in chart for label in ("0", "0.5", "∞"))
