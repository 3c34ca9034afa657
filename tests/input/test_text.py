"""Dated CSV files in the forms in which people save them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skdmdsp import AutoSparseDMD, ModeTracker, SparseDMD
from skdmdsp.exceptions import DataWarning

KEPT = np.r_[:40, 43:70, 75:100]
X = np.cos(0.7 * np.arange(100)[:, None] + np.arange(3))
X += np.random.default_rng(0).normal(0, 0.02, X.shape)


def dated(freq="D", start="2021-01-01"):
    stamps = pd.date_range(start, periods=100, freq=freq, name="date")
    return pd.DataFrame(X, stamps, list("abc")).iloc[KEPT]


def read(text, **options):
    return pd.read_csv(io.StringIO(text), index_col=0, **options)


def assert_same_fit(frame, clean):
    ours, theirs = (AutoSparseDMD().fit(one) for one in (frame, clean))
    assert_allclose(ours.eigs_, theirs.eigs_, atol=1e-9)
    assert list(ours.forecast(2).index) == list(theirs.forecast(2).index)
    assert_allclose(ours.reconstruct(frame.index), theirs.reconstruct(), atol=1e-9)


@pytest.mark.parametrize(
    ("freq", "code"),
    [
        *(
            ("D", code)
            for code in ["%d-%m-%Y", "%m/%d/%Y", "%-d.%-m.%Y", "%d/%m/%y", "%y-%m-%d"]
        ),
        *(
            ("D", code)
            for code in [
                "%Y/%m/%d",
                "%d-%b-%y",
                "%B %-d, %Y",
                "%a, %d %b %Y",
                "%d%b%Y",
                " %Y.%m.%d ",
            ]
        ),
        *(
            ("7h", code)
            for code in ["%d.%m.%Y %H:%M", "%-m/%-d/%Y %-I:%M %p", "%Y%m%dT%H%M%S"]
        ),
        *(
            ("MS", code)
            for code in [
                "%b-%y",
                "%m/%Y",
                "%Y-%m",
                "%YM%m",
                "%b %y",
                "%b/%y",
                "%B %Y",
                "%Y %b",
            ]
        ),
        ("ME", "%d-%m-%Y"),
    ],
)
def test_dates_as_text_give_the_result_of_clean_ones(freq, code):
    clean = dated(freq)
    assert_same_fit(read(clean.to_csv(date_format=code)), clean)


@pytest.mark.parametrize(
    "convert",
    [
        pd.CategoricalIndex,
        lambda days: pd.CategoricalIndex(days.strftime("%d/%m/%Y")),
        lambda days: pd.IntervalIndex.from_arrays(days, days + pd.Timedelta("1D")),
        lambda days: pd.CategoricalIndex(
            pd.IntervalIndex.from_arrays(days, days + pd.Timedelta("1D"))
        ),
        lambda days: days.strftime("%d/%m/%Y").astype(object),
    ],
)
def test_categories_and_intervals_do_too(convert):
    clean = dated()
    assert_same_fit(clean.set_axis(convert(clean.index)), clean)


def test_periods_through_a_file_and_years_around_the_pivot():
    for freq, period in [("QS", "Q"), ("W-MON", "W")]:
        clean = dated(freq)
        assert_same_fit(read(clean.to_period(period).to_csv()), clean)
    clean = dated("ME", "1963")
    assert_same_fit(read(clean.to_csv(date_format="%d/%m/%y")), clean)


@pytest.mark.parametrize("code", ["%d-%b", "%b-%d", "%m/%d"])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_dates_without_a_year_are_warned_of(code):
    with pytest.warns(DataWarning, match="could not be read"):
        SparseDMD().fit(read(dated().to_csv(date_format=code)))


def test_times_of_day_and_numbers_as_text():
    clean = dated("s")
    expected = AutoSparseDMD().fit(clean).eigs_
    for index in (
        clean.index.strftime("%H:%M:%S"),
        clean.index.time,
        pd.Index(KEPT, name="time").astype(str),
    ):
        assert_allclose(AutoSparseDMD().fit(clean.set_axis(index)).eigs_, expected)


def test_text_in_a_level_of_the_index_and_in_xarray():
    clean = dated()
    text = clean.set_axis(clean.index.strftime("%d/%m/%Y"))
    runs = [pd.concat([one, -one], keys=["a", "b"]) for one in (text, clean)]
    assert_allclose(*(AutoSparseDMD().fit(one).eigs_ for one in runs))
    field = xr.DataArray(text.T.rename_axis(index="x", columns="day"))
    assert_allclose(AutoSparseDMD().fit(field).eigs_, AutoSparseDMD().fit(clean).eigs_)


@pytest.mark.parametrize(
    "label", ["run {}", "s{}", "1.{}", "{}", "marker{}", "10.1.2.{}"]
)
def test_other_text_stays_a_label(label):
    frame = pd.DataFrame(X, [label.format(row) for row in range(100)])
    assert SparseDMD().fit(frame).reconstruct().index.equals(frame.index)


def test_ambiguous_days_and_months_are_refused_with_the_cure():
    clean = dated("MS")
    text = clean.to_csv(date_format="%d/%m/%Y")
    with pytest.raises(ValueError, match=r"ambiguous.*'01/02/2021'.*dayfirst=True"):
        AutoSparseDMD().fit(read(text))
    with pytest.raises(ValueError, match=r"swapped.*dayfirst=True"):
        AutoSparseDMD().fit(read(text, parse_dates=True))
    assert_same_fit(read(text, parse_dates=True, dayfirst=True), clean)
    with pytest.raises(ValueError, match="swapped"):
        SparseDMD().fit(
            read(dated("QS").to_csv(date_format="%d/%m/%Y"), parse_dates=True)
        )


def test_a_few_later_rows_are_read_in_the_order_of_the_fit():
    frame = read(dated().to_csv(date_format="%d/%m/%Y"))
    model = AutoSparseDMD().fit(frame.iloc[:-5])
    assert model.forecast(1, frame.iloc[-5:]).index[0] == pd.Timestamp("2021-04-11")
    assert model.update(frame.iloc[-5:-4]).forecast(1).index[0].day == 7


def test_the_windows_of_a_tracker_are_read_so_too():
    frame = read(dated("4h").to_csv(date_format="%d/%m/%Y %H:%M"))
    for data in (frame, xr.DataArray(frame), pd.concat([frame], keys=["a"])):
        tracker = ModeTracker(window=40).fit(data)
        assert_allclose(tracker.frequencies_[:, 0], 0.7 / (2 * np.pi), atol=2e-3)


def test_a_date_that_does_not_exist_is_named():
    text = dated().to_csv(date_format="%d/%m/%Y").replace("28/02/2021", "30/02/2021")
    with pytest.raises(ValueError, match="row 55 is labelled '30/02/2021'"):
        SparseDMD().fit(read(text))


@pytest.mark.parametrize("cell", ["#DIV/0!", "-", "<0.01", " "])
def test_a_cell_that_is_no_number_is_named(cell):
    frame = dated().astype({"b": object})
    frame.iloc[7, 1] = cell
    text = frame.to_csv()
    with pytest.raises(
        ValueError, match=rf"'b'.*'{cell}' in row 2021-01-08.*na_values"
    ):
        AutoSparseDMD().fit(read(text))
    with pytest.raises(ValueError, match=rf"'{cell}' in row 7"):
        AutoSparseDMD().fit(pl.read_csv(io.StringIO(text)).drop("date"))


def test_decimal_commas_and_an_empty_file_are_named():
    with pytest.raises(ValueError, match="decimal="):
        SparseDMD().fit(read(dated().to_csv(sep=";", decimal=","), sep=";"))
    with pytest.raises(ValueError, match="no rows"):
        SparseDMD().fit(read("date,a\n"))
