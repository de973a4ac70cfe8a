import re

import numpy as np
import pandas as pd

from fl_opzo.cli.check import check
from fl_opzo.settings.data import DataOptions
from tests.data.tables import OPTIONS, clean_table, text, write


def shown(capsys, path, **options):
    check([str(path)], DataOptions(**options), None, 0)
    return re.sub(" +", " ", capsys.readouterr().out)


def test_check_shows_files_clients_and_columns(tmp_path, capsys):
    path = write(tmp_path / "t.csv", ("Report\n" + text(clean_table(), ";")).encode("cp1252"))
    output = shown(capsys, path, **OPTIONS, holdout=0.25)
    for part in (
        "t.csv: 36 rows, 1 dropped",
        "encoding cp1252, header-row 2, separator semicolon",
        "Süd 12 9 3",
        "y numeric 0% target, squared loss",
        "dose numeric 5.6% feature",
        "région categorical 0% 3 levels",
        "visit date",
        "Dropped 1 row above the table",
    ):
        assert part in output
    assert "Warnings" not in output


def test_check_needs_no_options(tmp_path, capsys):
    assert "give --target" in shown(capsys, write(tmp_path / "t.csv", clean_table()))
    assert "no header" in shown(capsys, write(tmp_path / "t.csv", clean_table()[1:]))


def test_check_flags_what_would_mislead(tmp_path, capsys):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(300, 3)), columns=["a", "b", "free"])
    sick = (random.random(300) < 0.5) | (np.arange(300) < 2)
    table = table.assign(
        site=np.r_[["lone"] * 2, [f"s{m % 3}" for m in range(298)]],
        y=np.where(sick, "ill", "well"),
        sum=table.a + table.b,
        ward=np.where(sick, random.choice(["x", "y"], 300), "z"),
        patient_id=random.permutation(9000)[:300],
        fixed=1,
        ticket=5000 + 3 * random.permutation(300),
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    output = shown(capsys, tmp_path / "t.csv", **OPTIONS)
    for part in (
        "'sum' is collinear with 'a', 'b',",
        "'ward' nearly equals the target",
        "Left out 'patient_id': a row identifier",
        "Left out 'fixed': constant",
        "'ticket' never repeats within a client",
        "Only one class occurs in 1 client: 'lone'",
    ):
        assert part in output
    assert "'free'" not in output


def test_names_are_shown_as_text(tmp_path, capsys):
    table = [["site", "[/b]x", "y"], ["[red]a", 1, 1], ["\x1b[2Jb", 2, 5], ["c", 4, 2]]
    output = shown(capsys, write(tmp_path / "t.csv", table), **OPTIONS)
    assert all(part in output for part in ("[red]a", "[/b]x", "\\x1b[2Jb"))
    assert "\x1b" not in output
