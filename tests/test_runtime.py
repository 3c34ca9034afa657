"""The process is left as it was found, and its limits are seen."""

import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skdmdsp import SparseDMD, _runtime


def test_an_interrupt_anywhere_gives_blas_its_threads_back(noisy):
    def interrupted_at(position):
        """Fit, with an interrupt at that line of those that deal with threads."""
        countdown = iter(range(position, -1, -1))

        def trace(frame, event, value):
            if event == "line" and next(countdown, 1) == 0:
                raise KeyboardInterrupt
            ours = frame.f_code.co_name in ("hold", "release", "threads_for")
            return trace if ours else None

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            SparseDMD(0).fit(noisy)
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(before)
        return False

    with threadpool_limits(2, "blas"):
        expected, position = threadpool_info(), 0
        while interrupted_at(position):
            assert threadpool_info() == expected
            position += 1
    assert position > 20


@pytest.mark.parametrize(
    "file", ["memory.max", "job/memory.max", "memory/job/memory.limit_in_bytes"]
)
def test_the_limits_of_control_groups_are_seen(tmp_path, file):
    contents = {"proc/self/cgroup": "4:memory:/job/step", f"sys/fs/cgroup/{file}": "77"}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert _runtime._cgroup_limits(tmp_path) == [77]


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
