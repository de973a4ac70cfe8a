"""Dates that another program has stored as numbers, or converted in part."""

from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fl_opzo.errors import InputError
from tests.data.tables import assert_same, load, said, values, write
from tests.data.test_exports import FRAME, cycled, in_units, new_rows
from tests.data.test_forms import xlsx

DAYS = [datetime(2024, 1, 1) + timedelta(4 * row) for row in range(len(FRAME))]


def stata(path, styles, **columns):
    pyreadstat.write_dta(FRAME.assign(**columns), path, variable_format=styles)
    return path


def test_statas_dates_are_those_of_pandas(tmp_path):
    styles = ["%td", "%tdDD/NN/CCYY", "%tdDDmonCCYY", "%dD_m_Y", "%tw", "%tm", "%tmMon_CCYY", "%tq", "%th"]
    styles = {f"d{place}": style for place, style in enumerate([*styles, "%tc", "%tcDDmonCCYY_HH:MM"])}
    numbers = np.array([np.nan, *np.random.default_rng(0).integers(-90, 400, len(FRAME) - 1)])
    columns = {name: numbers * (1e9 if style.startswith("%tc") else 1) for name, style in styles.items()}
    path = stata(tmp_path / "t.dta", styles, **columns)
    loaded = load(path)
    assert_same(loaded, load(pd.read_stata(path)))
    assert {column.name for column in loaded[0].columns if column.kind == "date"} == styles.keys()


def test_statas_other_formats(tmp_path):
    styles = {"left": "%-td", "clock": "%tcHh:MM_am", "year": "%ty"}
    stored = {"left": cycled(0, 18282), "clock": cycled(3_600_000, 1_579_619_730_000), "year": cycled(1999, 2024)}
    meant = stored | {"left": cycled("1960-01-01", "2010-01-20"), "clock": cycled("1:00", "15:15:30")}
    assert_same(load(stata(tmp_path / "t.dta", styles, **stored)), load(FRAME.assign(**meant)))


def test_periods_and_lengths_in_spss(tmp_path):
    styles = {"month": "MOYR8", "quarter": "QYR8", "moment": "DATETIME20", "length": "TIME8"}
    seconds, days = cycled(10_010_390_400, 12_495_427_200), cycled("1900-01-01", "1978-10-01")  # from PSPP's manual
    stored = dict.fromkeys(styles, seconds) | {"length": cycled(600, 97_210)}
    pyreadstat.write_sav(FRAME.assign(**stored), tmp_path / "t.sav", variable_format=styles)
    meant = dict.fromkeys(styles, days) | {"length": cycled("0:10", "27:00:10")}
    assert_same(load(tmp_path / "t.sav"), load(FRAME.assign(**meant)))


def test_a_date_out_of_range_is_named_and_may_be_a_missing_code(tmp_path):
    path = stata(tmp_path / "t.dta", {"day": "%td", "z": "%tm"}, day=cycled(0, 1, 99_999_999, -9), z=1e300)
    with pytest.raises(InputError, match=r"t.dta, row 3, column 'day'.* 99999999 a date outside.*--na 99999999"):
        load(path)
    meant = FRAME.assign(day=cycled(date(1960, 1, 1), date(1960, 1, 2), None, None))
    assert_same(load(path, na=("99999999", "day=-9"), drop=("z",)), load(meant))


def test_an_earlier_run_reads_statas_dates_as_it_did(tmp_path):
    path = stata(tmp_path / "t.dta", {"month": "%tm", "day": "%td"}, month=cycled(700, 710), day=cycled(0, 1))
    old = replace(load(FRAME.assign(month=cycled(700, 710), day=cycled("1960-01-01", "1960-01-02")))[0], edition=2)
    rows = new_rows(path, old)
    np.testing.assert_allclose(in_units(rows, old, "month"), cycled(700, 710))
    np.testing.assert_allclose(in_units(rows, old, "day"), cycled(-3653, -3652))


def half_converted(style, days=DAYS):
    """As a spreadsheet that expects the other order opens them."""
    return [day.replace(month=day.day, day=day.month) if day.day <= 12 else day.strftime(style) for day in days]


@pytest.mark.parametrize("style", ["%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y %H:%M"])
def test_dates_that_a_spreadsheet_converted_in_part_are_refused(style, tmp_path):
    table = FRAME.assign(day=half_converted(style))
    book = write(tmp_path / "t.xlsx", xlsx(data=[list(table), *table.to_numpy().tolist()]))
    for path in (book, write(tmp_path / "t.csv", table.to_csv(index=False))):
        with pytest.raises(InputError, match=r"row 3, column 'day': '2024-05-01.*day and month swapped.*spreadsheet"):
            load(path)


def test_few_such_dates_get_a_warning():
    assert "day and month swapped" in said(load(FRAME.assign(day=cycled(*half_converted("%m/%d/%Y", DAYS[:6])))))


@pytest.mark.parametrize("as_text", [lambda day: day.month == 2, lambda day: day.day > 20, lambda day: day.day > 8])
def test_other_mixtures_of_dates_and_text_are_read(as_text):
    loaded = load(FRAME.assign(day=[day.strftime("%m/%d/%Y") if as_text(day) else day for day in DAYS]))
    np.testing.assert_allclose(values(loaded, "day"), [(day - datetime(1970, 1, 1)).days for day in DAYS])
    assert "swapped" not in said(loaded)
