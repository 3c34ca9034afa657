import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from skdmdsp import SparseDMD
from skdmdsp.datasets import load_dmdsp, make_oscillations, make_poiseuille
from tests import reference


def test_poiseuille_flow_has_one_unstable_wave_which_outlasts_all_modes():
    flow = make_poiseuille()
    assert flow.data.shape == (101, 150) == (101, len(flow.grid))
    assert flow.spectrum[0] == pytest.approx(0.00373967 - 0.23752649j, abs=1e-8)
    assert flow.spectrum[1].real < 0
    assert np.log(SparseDMD(n_modes=1).fit(flow.data).eigs_) == pytest.approx(
        flow.spectrum[:1]
    )
    assert_array_equal(flow.data, make_poiseuille().data)


def test_poiseuille_profiles_meet_both_boundary_conditions():
    flow = make_poiseuille(n_dropped=0)
    distance = 1 - np.abs(flow.grid[:2])
    for profile in np.abs(flow.data[[0, -1]]):
        for near in (profile[:2], profile[:-3:-1]):
            assert near[0] / near[1] == pytest.approx(
                (distance[0] / distance[1]) ** 2, rel=0.1
            )


@pytest.mark.parametrize("complex_valued", [False, True])
def test_oscillations_match_their_ground_truth(complex_valued):
    planted = make_oscillations(
        frequencies=[0, 0.2],
        growth_rates=-0.01,
        noise=0.3,
        dt=2,
        complex_valued=complex_valued,
    )
    assert len(planted.eigs) == (2 if complex_valued else 3)
    terms = planted.amplitudes * planted.eigs ** np.arange(200)[:, None]
    assert_allclose(terms @ planted.modes, planted.signal, atol=1e-10)
    ratio = np.linalg.norm(planted.data - planted.signal) / np.linalg.norm(
        planted.signal
    )
    assert ratio == pytest.approx(0.3)


def test_a_frequency_above_nyquist_is_refused():
    with pytest.raises(ValueError, match="Nyquist"):
        make_oscillations(frequencies=[0.3], dt=2)


def test_the_authors_format_gives_the_same_decomposition(tmp_path):
    X = make_oscillations(20, 50, noise=0.1, complex_valued=True, random_state=0).data
    U, sigma, Vh = np.linalg.svd(X[:-1].T, full_matrices=False)
    savemat(
        tmp_path / "f.mat",
        {"S": np.diag(sigma), "V": Vh.conj().T, "UstarX1": U.conj().T @ X[1:].T},
    )
    model, expected = (
        SparseDMD().fit(load_dmdsp(tmp_path / "f.mat")),
        SparseDMD().fit(X),
    )
    assert reference.eig_error(model.eigs_, expected.eigs_) < 1e-10
    assert model.loss_ == pytest.approx(expected.loss_)


def test_a_wrong_file_is_explained(tmp_path):
    savemat(tmp_path / "other.mat", {"S": 1.0})
    with pytest.raises(ValueError, match="lacks the variables"):
        load_dmdsp(tmp_path / "other.mat")
    (tmp_path / "page.mat").write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match="not a MATLAB file"):
        load_dmdsp(tmp_path / "page.mat")
