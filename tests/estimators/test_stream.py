"""partial_fit gives the result of fit, without keeping the record."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skdmdsp import SparseDMD, performance_loss
from skdmdsp.datasets import make_oscillations
from skdmdsp.exceptions import DataWarning, FitWarning
from tests.benchmarks.measure import peak_bytes
from tests.paper import flows

X = make_oscillations(90, 300, random_state=0).data
DAYS = pd.date_range("2020", periods=90)


def streamed(estimator, record, size=16):
    model = clone(estimator)
    for start in range(0, len(record), size):
        model.partial_fit(record[start : start + size])
    return model


def assert_same_model(model, expected, tolerance=1e-8):
    assert_allclose(
        np.sort_complex(model.eigs_.round(7)),
        np.sort_complex(expected.eigs_.round(7)),
        atol=2e-7,
    )
    for ours, theirs in [
        (model.reconstruct(), expected.reconstruct()),
        (model.forecast(5), expected.forecast(5)),
    ]:
        assert performance_loss(theirs, ours) < 100 * tolerance
    assert model.loss_ == pytest.approx(expected.loss_, abs=100 * tolerance)


@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(20, 70), st.sampled_from([8, 40, 300])),
    cuts=st.lists(st.integers(1, 19), max_size=6, unique=True),
    is_complex=st.booleans(),
    weighted=st.booleans(),
    parameters=st.sampled_from(
        [
            {},
            {"rank": 6},
            {"n_modes": 4, "rank": "full", "n_delays": 1},
            {"n_delays": 3},
            {"gamma": 0.05, "gamma_scale": "relative"},
        ]
    ),
)
@pytest.mark.filterwarnings("ignore::skdmdsp.exceptions.FitWarning")
def test_data_of_a_rank_that_is_kept_gives_the_result_of_fit(
    seed, shape, cuts, is_complex, weighted, parameters
):
    record = make_oscillations(
        *shape, complex_valued=is_complex, random_state=seed
    ).data
    record[:, 1] = np.nan
    weights = np.random.default_rng(seed).uniform(0.1, 3, shape[1]) * (
        np.arange(shape[1]) != 2
    )
    estimator = SparseDMD(feature_weight=weights if weighted else None, **parameters)
    model = clone(estimator)
    for chunk in np.split(record, sorted(cuts)):
        model.partial_fit(chunk)
    assert_same_model(model, estimator.fit(record))


@pytest.mark.parametrize("noise", [0.05, 0.3, 1.0])
@pytest.mark.parametrize(
    "parameters",
    [{"rank": 10}, {"rank": 20, "n_modes": 6}, {"rank": "optimal"}],
    ids=str,
)
def test_a_noisy_record_gives_the_modes_and_the_loss_of_fit(noise, parameters):
    record = make_oscillations(200, 1000, noise=noise, random_state=1).data
    model, expected = (
        streamed(SparseDMD(**parameters), record, 40),
        SparseDMD(**parameters).fit(record),
    )
    assert_allclose(
        np.sort(model.frequencies_), np.sort(expected.frequencies_), atol=5e-4
    )
    assert model.loss_ == pytest.approx(expected.loss_, rel=0.01)
    assert model.loss_ == pytest.approx(
        performance_loss(record[:-1], model.reconstruct()[:-1]), rel=0.01
    )


@pytest.mark.skipif(not flows.AVAILABLE, reason="the data of the paper is absent")
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_the_papers_jet():
    record, estimator = flows.load("screech"), SparseDMD(rank=20, n_modes=5)
    model, expected = streamed(estimator, record), estimator.fit(record)
    assert_allclose(
        np.sort(model.frequencies_), np.sort(expected.frequencies_), atol=1e-3
    )
    assert model.loss_ == pytest.approx(expected.loss_, rel=0.01)


def test_a_single_series_row_by_row():
    series = X[:, :1]
    assert_same_model(
        streamed(SparseDMD(n_delays=12), series, 1), SparseDMD(n_delays=12).fit(series)
    )


def test_it_waits_for_rows_that_can_be_fitted():
    model = SparseDMD().partial_fit(0 * X[:2]).partial_fit(X[:1])
    with pytest.raises(NotFittedError):
        model.forecast(1)
    assert model.partial_fit(X[1:3]).forecast(1).shape == (1, 300)


@pytest.mark.parametrize("size", [1, 25])
@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.to_period(),
        pd.bdate_range("2020", periods=90, tz="Europe/Oslo"),
        pd.date_range("2020", periods=90, freq="MS"),
    ],
)
def test_labels_are_matched_and_continued(index, size):
    frame = pd.DataFrame(X[:, :8], index, list("abcdefgh"))[: 30 * (1 + (size > 1))]
    model = streamed(SparseDMD(n_delays=1), frame[:-1], size).partial_fit(
        frame.iloc[-1:, ::-1]
    )
    expected = SparseDMD(n_delays=1).fit(frame)
    pd.testing.assert_frame_equal(model.forecast(3), expected.forecast(3), atol=1e-7)
    assert list(model.feature_names_in_) == list(frame.columns)


def test_frames_without_an_index_and_runs_in_the_index():
    model = SparseDMD()
    for chunk in np.split(X, 3):
        model.partial_fit(pd.DataFrame(chunk))
    assert model.forecast(1).index[0] == 90
    trials = pd.concat([pd.DataFrame(X[:40]), pd.DataFrame(-X[50:])], keys=["a", "b"])
    assert_same_model(streamed(SparseDMD(), trials, 25), SparseDMD().fit(trials))


def test_a_dataset_is_balanced_and_has_its_step():
    data = xr.Dataset(
        {
            "u": (("time", "x"), X),
            "p": (("y", "time"), 1e6 * np.cos(np.arange(90) + np.arange(4)[:, None])),
        },
        {"time": np.arange(90) / 8},
    )
    model = SparseDMD(dt="auto")
    for start in range(0, 90, 30):
        model.partial_fit(data.isel(time=slice(start, start + 30)))
    assert "balanced" in [one["kind"] for one in model.findings_]
    xr.testing.assert_allclose(
        model.forecast(2), SparseDMD(dt="auto").fit(data).forecast(2), atol=1e-6
    )


def test_a_stream_is_pickled_and_continued_and_fit_starts_afresh():
    saved = pickle.dumps(SparseDMD().partial_fit(X[:30]))
    assert b"skdmdsp._" not in saved
    model = pickle.loads(saved).partial_fit(da.from_array(X[30:]))
    assert_same_model(model, SparseDMD().fit(X))
    assert len(model.fit(X[:20]).reconstruct()) == 20
    with pytest.warns(DataWarning, match="begun a new stream"):
        assert not hasattr(model.partial_fit(X[20:21]), "eigs_")
    assert len(model.partial_fit(X[21:]).reconstruct()) == 70


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda chunk: chunk.mask(chunk == chunk.iloc[3, 5]), r"NaN.*X\[3, 5\]"),
        (
            lambda chunk: chunk.reindex(columns=range(1, 301)).set_axis(
                chunk.columns, axis=1
            ),
            "lack other features",
        ),
        (lambda chunk: chunk.iloc[:, 1:], "should match"),
        (lambda chunk: chunk * 1j, "is complex"),
        (lambda chunk: chunk.shift(-5, "D"), "end at 2020-02-09.*starts at 2020-02-05"),
        (lambda chunk: chunk.iloc[::-1], "out of order"),
        (lambda chunk: chunk.to_numpy(), "same kind of index"),
        (lambda chunk: chunk.tz_localize("UTC"), "same kind of index"),
    ],
)
def test_a_bad_chunk_changes_nothing(spoil, message):
    frame = pd.DataFrame(X, DAYS)
    model = SparseDMD().partial_fit(frame[:40])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(spoil(frame[40:]))
    assert pickle.dumps(model) == before


def test_each_kind_of_finding_warns_once():
    frame = pd.DataFrame(X, DAYS).drop(DAYS[20:23])
    with pytest.warns((DataWarning, FitWarning)) as caught:
        model = streamed(SparseDMD(rank=9), frame, 10)
    assert [one.category for one in caught] == [DataWarning, FitWarning]
    assert_array_equal(
        [one["kind"] for one in model.findings_], ["uneven steps", "rank"]
    )


def test_memory_does_not_grow_with_the_rows():
    record = make_oscillations(320, 20_000, noise=0.1, random_state=0).data
    short, long = (
        peak_bytes(streamed, SparseDMD(rank=8), record[:n], 16) for n in (80, 320)
    )
    assert long < 1.2 * short < record.nbytes


@pytest.mark.parametrize("size", [1, 24])
def test_balanced_weights_beside_a_constant_feature(size):
    record = np.where(np.arange(300) == 3, 5.1, X[:48])
    estimator = SparseDMD(feature_weight="balanced", n_delays=1)
    assert_same_model(streamed(estimator, record, size), estimator.fit(record))


def test_single_snapshots_of_xarray_and_a_time_without_stamps():
    field = xr.DataArray(
        X[:20].reshape(20, 15, 20), {"time": DAYS[:20]}, ["time", "y", "x"]
    )
    model = SparseDMD()
    for snapshot in field:
        model.partial_fit(snapshot)
    xr.testing.assert_allclose(model.forecast(2), SparseDMD().fit(field).forecast(2))
    bare = field.drop_vars("time")
    assert_same_model(streamed(SparseDMD(), bare, 8), SparseDMD().fit(bare))


def test_numbers_that_overlap_and_runs_with_dates_as_text():
    frame = pd.DataFrame(X, range(1930, 2020))
    with pytest.raises(ValueError, match="end at 1959"):
        SparseDMD().partial_fit(frame[:30]).partial_fit(frame[29:])
    frame.index = pd.MultiIndex.from_product([["a", "b"], DAYS[:45].astype(str)])
    assert_same_model(streamed(SparseDMD(), frame, 8), SparseDMD().fit(frame))


def test_parameters_that_change_on_the_way():
    model = SparseDMD().partial_fit(X[:10])
    assert not hasattr(model.set_params(n_delays=20).partial_fit(X[10:15]), "eigs_")
    for weights in (100, "balanced"):
        with pytest.raises(ValueError, match="feature_weight has changed"):
            model.set_params(feature_weight=weights).partial_fit(X[15:])


@pytest.mark.parametrize("shape", [(200, 400), (200, 1000), (500, 300)])
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_the_optimal_rank_allows_for_what_was_cut_off(shape):
    record = make_oscillations(*shape, noise=0.5, random_state=0).data
    assert streamed(SparseDMD(rank="optimal", n_delays=1), record, 100).rank_ == 6
