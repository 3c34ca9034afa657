"""Time SparseDMD on single-precision snapshots that are on a GPU.

    SCIPY_ARRAY_API=1 python -m tests.benchmarks.gpu

It needs PyTorch and 45 GB on the device. `--device cpu --scale 0.05` tries it without.
"""

import argparse

import numpy as np
import sklearn
import torch

from skdmdsp import SparseDMD

from .measure import header, row, seconds, verdict

N_SNAPSHOTS = 257


def tones(n_features, device):
    """Return three tones in 30% noise, made on the device a few rows at a time."""
    generator = torch.Generator(device).manual_seed(0)
    options = {"device": device, "generator": generator}
    phases = 2 * np.pi * np.outer(np.arange(N_SNAPSHOTS), [0.03, 0.11, 0.23])
    courses = torch.tensor(np.exp(1j * phases).view(float), dtype=torch.float32)
    modes = torch.randn(6, n_features, **options) / (0.3 * np.sqrt(3))
    X = torch.randn(N_SNAPSHOTS, n_features, **options)
    for rows, own in zip(X.split(8), courses.to(device).split(8), strict=True):
        rows += own @ modes
    return X


def by_svd(X, rank=6):
    """Return the eigenvalues and modes of DMD as it is usually written in PyTorch."""
    left, values, right = torch.linalg.svd(X[:-1].T, full_matrices=False)
    left = left[:, :rank]
    operator = left.T @ X[1:].T @ right[:rank].T / values[:rank]
    eigs, vectors = torch.linalg.eig(operator)
    return eigs, left.to(vectors.dtype) @ vectors


def timed(function, X, repeats=3):
    """Return the time of a call, until the device has finished it."""

    def finished():
        function(X)
        if X.is_cuda:
            torch.cuda.synchronize()

    finished()
    return seconds(finished, repeats=repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--scale", type=float, default=1.0)
    arguments = parser.parse_args()
    sklearn.set_config(array_api_dispatch=True)
    model = SparseDMD()
    header("features", "fit, s", "against", "s", "ratio")

    X = tones(int(4_000_000 * arguments.scale), arguments.device)
    ours = timed(model.fit, X)
    assert model.n_modes_ == 6
    gram = timed(lambda double: double @ double.T, X.double())
    # The small problem is the same at any width.
    host = timed(model.fit, X[:, : 4 * N_SNAPSHOTS])
    ratio = ours / (1.5 * gram + host)
    row(X.shape[1], ours, "1.5 Gram + host", ours / ratio, verdict(ratio, at_most=1))
    theirs = timed(by_svd, X, repeats=1)
    row(X.shape[1], ours, "DMD by SVD", theirs, verdict(theirs / ours, at_least=10))

    del X
    X = tones(int(32_000_000 * arguments.scale), arguments.device)
    ours = timed(model.fit, X)
    assert model.n_modes_ == 6
    row(X.shape[1], ours, "one second", 1.0, verdict(ours, at_most=1))


if __name__ == "__main__":
    main()
