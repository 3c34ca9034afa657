"""Programs written against the first release keep working, with the same results."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import calls

RELEASED = json.loads(calls.FILE.read_text())


@pytest.mark.parametrize("name", [*calls.FITS, "path"])
def test_results_are_those_of_the_release(name):
    results = calls.results(name)
    for call, (form, *values) in RELEASED[name].items():
        assert results[call][0] == form, call
        size = np.abs(values)[np.isfinite(values)].max()
        assert_allclose(results[call][1:], values, 1e-6, 1e-6 * size, err_msg=call)


def test_released_arguments_keep_their_places_and_defaults():
    signatures = calls.signatures()
    for name, released in RELEASED["signatures"].items():
        # An argument that was required may have gained a default.
        signatures[name] = [
            bare if (bare := text.partition("=")[0]) in released else text
            for text in signatures[name]
        ]
        assert set(released) <= set(signatures[name]), name
        positional = [text for text in released if text.startswith("POSITIONAL")]
        assert signatures[name][: len(positional)] == positional, name
        added = set(signatures[name]) - set(released)
        assert all("=" in text for text in added), name
