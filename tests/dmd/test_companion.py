"""The fast route at full rank, against LAPACK on the paper's F."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skdmdsp import SparseDMD
from skdmdsp._dmd import companion
from tests import planted


@pytest.mark.parametrize("variant", ["mean", "decay", "complex"])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("rank", [80, 419])
def test_the_modes_are_those_of_the_papers_matrix(variant, exact, rank, monkeypatch):
    X = planted.tones((rank + 1, 1500), 0.2, variant=variant).X
    left, values, right = np.linalg.svd(X[:-1].T, full_matrices=False)
    image = X[1:].T @ right.conj().T / values
    eigs, vectors = np.linalg.eig(left.conj().T @ image)
    monkeypatch.delattr(np.linalg, "eig")
    model = SparseDMD(0, rank=rank, n_delays=1, exact=exact).fit(X)
    nearest = np.abs(model.eigs_[:, None] - eigs).argmin(axis=1)
    assert len(set(nearest)) == rank
    assert_allclose(model.eigs_, eigs[nearest], atol=1e-9)
    modes = ((image if exact else left) @ vectors).T[nearest]
    overlaps = np.abs((modes.conj() * model.modes_).sum(axis=1))
    assert_allclose(overlaps, np.linalg.norm(modes, axis=1), rtol=1e-9)


@pytest.mark.parametrize(
    "roots",
    [[0.5, 0.5, 0.5, 0.9], [0, 0.3, -2], [1e-4, 50, -1, 1, 0.2 + 1j, 0.2 - 1j]],
    ids=["repeated", "zero", "far apart"],
)
def test_hard_polynomials_still_give_eigenvectors(roots):
    matrix = companion.companion(-np.poly(roots)[:0:-1])
    eigs, vectors = companion.eig(matrix)
    assert len(eigs) + np.count_nonzero(eigs.imag) == len(roots)
    assert np.abs(eigs[:, None] - roots).min(axis=1).max() < 1e-4
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    assert_allclose(vectors @ matrix.T, eigs[:, None] * vectors, atol=1e-12)
