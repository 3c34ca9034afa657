"""A seeded slice of the benchmark of mishaps, and that no output is ever wild."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skdmdsp import AutoSparseDMD
from tests import mishaps
from tests.properties.strategies import seeds

ALL = [mishaps.none, *mishaps.KNOWN, *mishaps.SET_ASIDE]


@pytest.mark.parametrize("mishap", ALL, ids=lambda mishap: mishap.__name__)
def test_a_fit_is_right_in_spite_of(mishap):
    for seed in (1, 4):
        result = mishaps.judge(mishap, seed)
        assert result["right"], result
        assert not (result["warned"] and mishap is mishaps.none)


@settings(max_examples=25)
@given(st.lists(st.sampled_from(ALL), min_size=1, max_size=2, unique=True), seeds)
def test_no_output_is_wild(happened, seed):
    scene = mishaps.clean_scene(seed)
    # What changes the truth comes first, since the instruments then write that.
    for mishap in sorted(happened, key=lambda one: one not in mishaps.OF_THE_TRUTH):
        mishap(scene)
    fitted, later = np.split(scene.written[: -mishaps.HORIZON], [scene.n_fitted])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = AutoSparseDMD().fit(fitted)
    outputs = [model.reconstruct(), model.predict(later)]
    outputs += [model.forecast(24, rows) for rows in (None, later, later[-12:])]
    read = ~np.isnan(fitted).all(axis=0)
    outputs = [output[:, read] for output in outputs]
    assert mishaps.reach(outputs, scene.written[:, read], scene.truth[:, read]) < 3
