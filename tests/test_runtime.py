"""The process is left as it was found, and its limits are seen."""

import inspect
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skdmdsp import SparseDMD, _runtime
from skdmdsp.exceptions import FitWarning


def blas_pools():
    return [pool for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_an_interrupt_gives_blas_its_threads_back(noisy, monkeypatch):
    def interrupted(matrix):
        assert {pool["num_threads"] for pool in blas_pools()} == {1}
        raise KeyboardInterrupt

    monkeypatch.setattr(np.linalg, "eig", interrupted)
    with threadpool_limits(2, "blas"):
        expected = blas_pools()
        with pytest.raises(KeyboardInterrupt):
            SparseDMD(0).fit(noisy[:40])
        assert blas_pools() == expected


def test_fits_in_threads_leave_threads_and_filters_as_they_were():
    program = (
        "import warnings, threadpoolctl, skdmdsp as s;"
        "from concurrent.futures import ThreadPoolExecutor as Pool;"
        "state = lambda: (threadpoolctl.threadpool_info(), set(warnings.filters));"
        "X = s.datasets.make_oscillations(60, 9, random_state=0).data; was = state();"
        "fit = lambda _: s.ModeTracker(s.SparseDMD(), window=30).fit(X);"
        "list(Pool(3).map(fit, range(24))); assert state() == was"
    )
    threads = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", program], env=threads, check=True)


@pytest.mark.parametrize("method", ["fit", "fit_transform"])
def test_a_warning_points_at_the_users_line_and_may_undo_the_fit(noisy, method):
    model = SparseDMD(1e9)
    with warnings.catch_warnings(action="error"), pytest.raises(FitWarning):
        getattr(model, method)(noisy)
    assert vars(model) == vars(SparseDMD(1e9))
    with pytest.warns(FitWarning) as caught:
        getattr(model, method)(noisy)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_source_of_an_estimator_can_be_shown():
    assert "class SparseDMD(" in inspect.getsource(SparseDMD)


def test_the_limit_of_a_container_is_seen(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("77\n")
    monkeypatch.setattr(_runtime, "_CONTAINER_LIMITS", [tmp_path / "memory.max"])
    assert _runtime.memory_limit() == 77


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced on Linux")
def test_a_limit_on_the_address_space_is_seen():
    program = (
        "import resource, numpy, skdmdsp;"
        "resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2);"
        "skdmdsp.SparseDMD().fit(numpy.broadcast_to(1.0, (6000, 7000)))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert "there are 3.0 GB" in run.stderr.splitlines()[-1]
