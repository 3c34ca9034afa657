import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .models import FOLDER, FORMAT_VERSION, MONTHS, RECORDS


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_saved_in_every_format_still_work(version):
    models = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    models["path"] = models["path"].select(n_modes=6)
    for name, model in models.items():
        values = np.asarray(RECORDS[name])
        assert_allclose(model.forecast(10), values[40:], atol=1e-8)
        assert_allclose(model.predict(RECORDS[name][:-1]), values[1:], atol=1e-8)
        assert len(model.summary()) == len(model.to_xarray()) == model.n_modes_
        assert model.get_params()["tol"] == 1e-6
    assert models["frame"].forecast(10).index.tolist() == MONTHS[40:].tolist()
    assert models["field"].forecast(1).dims == ("time", "y", "x")
