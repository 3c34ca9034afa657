"""Hard data gets a finite answer, or a message that names the cause."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skdmdsp import SparseDMD, performance_loss_scorer
from skdmdsp.datasets import make_oscillations
from tests import reference

from .strategies import seeds


def _times(X):
    return np.arange(len(X))[:, None]


def _last_times(X, factor):
    return np.vstack([X[:-1], factor * X[-1]])


SPOILERS = {
    "constant": lambda X: np.tile(X[0], (len(X), 1)),
    "all zero": np.zeros_like,
    "zero features": lambda X: np.hstack([X, 0 * X]),
    "duplicated features": lambda X: np.hstack([X, X]),
    "repeated frames": lambda X: np.repeat(X, 2, axis=0),
    "two snapshots": lambda X: X[:2],
    "ramp": lambda X: X[0] + _times(X) * X[1],
    "parabola": lambda X: X[0] + _times(X) * X[1] + _times(X) ** 2 * X[2],
    "impulse": lambda X: X * (_times(X) == 0),
    "late impulse": lambda X: X * (_times(X) == len(X) - 2),
    "travelling impulse": lambda X: np.eye(*X.shape),
    "stops": lambda X: X * (_times(X) < len(X) // 2),
    "starts": lambda X: X * (_times(X) > len(X) // 2),
    "alternating": lambda X: X[0] * (-1) ** _times(X),
    "huge last snapshot": lambda X: _last_times(X, 1e6),
    "zero last snapshot": lambda X: _last_times(X, 0),
    "exploding": lambda X: X * 1e100 ** (_times(X) / len(X)),
    "huge": lambda X: X * 1e150,
    "tiny": lambda X: X * 1e-150,
    "large mean": lambda X: X + 1e6,
}
CAUSES = ("all zeros", "run backward", "overflows")


@pytest.mark.parametrize("kind", SPOILERS)
@given(
    seeds,
    st.sampled_from([(6, 1), (8, 3), (12, 12), (30, 70), (70, 9)]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
    st.fixed_dictionaries(
        {},
        optional={
            "n_modes": st.integers(1, 7),
            "n_delays": st.just(2),
            "rank": st.sampled_from([2, 500, 0.99, "optimal"]),
            "refine": st.sampled_from(["support", "full"]),
            "exact": st.just(True),
            "debias": st.sampled_from(["tls", "forward_backward"]),
        },
    ),
)
def test_answer_or_cause(kind, seed, shape, noise, complex_valued, parameters):
    X = make_oscillations(
        *shape, noise=noise, complex_valued=complex_valued, random_state=seed
    )
    X = SPOILERS[kind](X.data)
    if "n_modes" not in parameters and seed % 2:
        parameters["gamma"] = 0
    if len(X) == 2:
        parameters.pop("n_delays", None)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The fit is poor|rank=|n_modes=|No DMD mode|The last snapshot"
        )
        try:
            model = SparseDMD(**parameters).fit(X)
        except ValueError as error:
            refusal = error
        else:
            refusal = None
    if refusal is not None:
        assert type(refusal) is ValueError
        assert any(cause in str(refusal) for cause in CAUSES)
        return
    for name, value in vars(model).items():
        if name.endswith("_"):
            assert name == "findings_" or np.isfinite(value).all(), name
    for result in (model.modes_, model.transform(X), model.predict(X), model.score(X)):
        assert np.isfinite(result).all()
    # The last row before a fresh start ends a run, so it is in no loss.
    starts = [
        row
        for one in model.findings_
        if one["kind"] == "fresh start"
        for row in one["rows"]
    ]
    counted = np.setdiff1d(np.arange(len(X) - 1), np.subtract(starts, 1))
    fitted = model.reconstruct(counted)
    assert model.loss_ == pytest.approx(
        reference.direct_loss(X[[*counted, -1]], fitted), rel=1e-4, abs=1e-5
    )
    assert -100.001 < performance_loss_scorer(model, X) <= 0
