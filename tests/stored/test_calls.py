"""Programs written against the first release keep their results, once upgraded."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import calls

RELEASED = json.loads(calls.FILE.read_text())
#: The results that the changelog says have changed: for all fits, and for one.
CHANGED = {"paper's loss"}
CHANGED_FOR = {
    # These are near zero, and move by 4e-9 with the last step. The eigenvalues hold.
    "full": {"growth_rates_"},
    "delays": {
        "transform",
        "inverse_transform",
        "predict",
        "restart",
        "score",
        "three steps",
    },
}


@pytest.mark.parametrize("name", [*calls.FITS, "path"])
def test_results_are_those_of_the_release(name):
    results = calls.results(name)
    for call, (form, *values) in RELEASED[name].items():
        assert results[call][0] == form, call
        if call in CHANGED | CHANGED_FOR.get(name, set()):
            continue
        size = np.abs(values)[np.isfinite(values)].max()
        assert_allclose(results[call][1:], values, 1e-6, 1e-6 * size, err_msg=call)


def withdrawn(name, argument):
    """Tell whether the changelog says that an argument or its default has gone."""
    return name == "PathDisplay.from_estimator" and " kind=" in argument


def test_released_arguments_keep_their_places_and_defaults():
    signatures = calls.signatures()
    for name, released in RELEASED["signatures"].items():
        released = [text.replace("n_delays=1", "n_delays='auto'") for text in released]
        released = [text for text in released if not withdrawn(name, text)]
        signatures[name] = [
            text for text in signatures[name] if not withdrawn(name, text)
        ]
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
