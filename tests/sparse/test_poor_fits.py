"""A poor fit names its cause; a fit that nothing would mend stays quiet."""

import warnings

import numpy as np
import pytest

from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp.datasets import make_oscillations
from tests.paper import flows


def tones(n_samples, n_features, noise=0.01, **more):
    return make_oscillations(n_samples, n_features, noise=noise, random_state=1, **more)


def with_uneven_steps(n_samples, n_features):
    planted = tones(n_samples, n_features)
    times = np.random.default_rng(0).uniform(0, 2, n_samples).cumsum()[:, None]
    signal = (planted.amplitudes * planted.eigs**times) @ planted.modes
    return signal.real + planted.data - planted.signal


FAULTS = {
    "out of order": lambda n, m: np.random.default_rng(0).permutation(tones(n, m).data),
    "transposed": lambda n, m: tones(m, n).data.T,
    "repeat the one before": lambda n, m: np.repeat(tones(n // 3, m).data, 3, axis=0),
    "seem uneven": with_uneven_steps,
}
ESTIMATORS = [SparseDMD(), SparseDMD(rank=6), SparseDMD(n_modes=2), SparseDMDPath()]


def said(estimator, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("cause", FAULTS)
@pytest.mark.parametrize("shape", [(240, 30), (100, 600)])
@pytest.mark.parametrize("estimator", [*ESTIMATORS, SparseDMDCV()], ids=repr)
def test_a_fault_of_the_rows_is_named(estimator, shape, cause):
    X = FAULTS[cause](*shape)
    message = said(estimator, X)
    # Enough modes may follow the record, and then a small budget is no fault.
    assert cause in message or SparseDMD().fit(X).loss_ < 50


def test_held_frames_are_named_where_they_spoil_the_fit():
    X = np.repeat(tones(80, 30).data, 3, axis=0)
    assert "repeat the one before" in said(SparseDMD(n_delays=1, rank=6), X)


@pytest.mark.parametrize("factor", [1e6, 0])
def test_an_unfinished_last_snapshot_is_named(factor):
    X = tones(60, 100, noise=0.05).data
    X[-1] *= factor
    assert "The last snapshot" in said(SparseDMD(), X)


@pytest.mark.parametrize("given", [{"n_delays": 1}, {"rank": 1}], ids=str)
def test_a_setting_that_bars_the_cure_is_named(given):
    X = tones(500, 30, noise=0.6).data
    ((name, value),) = given.items()
    assert f"without {name}={value}" in said(SparseDMD(**given), X)
    assert not said(SparseDMD(), X)


def test_no_advice_is_given_that_is_already_followed():
    X = np.random.default_rng(0).standard_normal((300, 2)).cumsum(axis=0) % 3
    for model in (SparseDMD(refine="full"), SparseDMD(max_loss=1, refine="full")):
        message = said(model, X)
        assert ("out of reach" in message) == (model.max_loss is not None)
        assert "refine='full'" not in message


@pytest.mark.parametrize("shape", [(240, 30), (100, 600)])
def test_a_small_budget_is_no_fault(shape):
    model = SparseDMD(n_modes=2)
    assert not said(model, tones(*shape).data)
    assert model.loss_ > 60


@pytest.mark.skipif(not flows.AVAILABLE, reason=flows.ABSENT)
@pytest.mark.parametrize("name", ["screech", "cylinder"])
@pytest.mark.parametrize("rank", [None, 10, 40, "optimal"])
def test_turbulence_is_no_fault(name, rank):
    for n_modes in (None, 3, 9, 47):
        assert not said(SparseDMD(n_modes=n_modes, rank=rank), flows.load(name))
