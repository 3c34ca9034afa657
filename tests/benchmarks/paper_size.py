"""Fit a record the size of the paper's jet, 257 × 32,000,000, on a local cluster.

Run with: python -m tests.benchmarks.paper_size. The 66 GB are made block by block.
"""

import threading
import time

import dask.array as da
import numpy as np
import psutil
from distributed import Client

from skdmdsp import SparseDMD

from .measure import header, row, verdict
from .scale import FREQUENCIES

N_SAMPLES, N_FEATURES, BLOCK_WIDTH = 257, 32_000_000, 32_000


def make_block(block_id):
    rng = np.random.default_rng(block_id[1])
    courses = np.exp(2j * np.pi * np.outer(np.arange(N_SAMPLES), FREQUENCIES)).view(
        float
    )
    block = courses @ rng.standard_normal((courses.shape[1], BLOCK_WIDTH))
    block += rng.uniform(-0.4, 0.4, block.shape)
    return block


def watch_memory(samples, stop):
    """Sample the resident memory of this process and its workers together."""
    while not stop.wait(0.1):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        samples.append(sum(process.memory_info().rss for process in family))


def main():
    chunks = ((N_SAMPLES,), (BLOCK_WIDTH,) * (N_FEATURES // BLOCK_WIDTH))
    X = da.map_blocks(make_block, chunks=chunks, dtype=float, meta=np.empty((0, 0)))
    samples, stop = [], threading.Event()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local):
        watcher = threading.Thread(
            target=watch_memory, args=(samples, stop), daemon=True
        )
        watcher.start()
        start = time.perf_counter()
        model = SparseDMD(n_modes=9).fit(X)
        fitted = time.perf_counter()
        norms = da.sqrt((abs(model.modes_) ** 2).sum(axis=1)).compute()
        lifted = time.perf_counter()
        stop.set()
        watcher.join()
    found = np.sort(model.frequencies_[model.frequencies_ >= 0])
    header(
        "data",
        "fit, s",
        "a pass over the modes, s",
        "frequency error",
        "mode norm error",
        "peak memory, GB",
    )
    row(
        f"{X.nbytes / 1e9:.0f} GB",
        fitted - start,
        lifted - fitted,
        np.abs(found - FREQUENCIES).max(),
        np.abs(norms - 1).max(),
        verdict(max(samples) / 1e9, at_most=4),
    )


if __name__ == "__main__":
    main()
