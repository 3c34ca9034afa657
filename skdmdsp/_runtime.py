"""Dealings with the process: extras, warnings, progress bars, threads and memory."""

import importlib
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the "
            f"'{extra}' extra, skdmdsp[{extra}]. In a clone of the project, run: "
            f'pip install ".[{extra}]"'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class of an optional dependency without importing it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def progress(
    verbose: bool, label: str, total: int, leave: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar, shown only if `verbose`."""
    if not verbose:
        yield lambda done: None
        return
    tqdm = import_extra("tqdm.auto", "progress").tqdm
    with tqdm(total=total, desc=label, leave=leave) as bar:
        yield bar.update


class _OneThread:
    """Hold BLAS at one thread until the last of several concurrent fits is done."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit.enter_context(_pools().limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


_pools = cache(ThreadpoolController)
_ONE_THREAD = _OneThread()


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Use one BLAS thread while the matrices are of small `order`.

    NumPy and SciPy each bring a pool of spinning threads. In a run of small calls
    that alternate between the two, the pools fight for the cores.
    """
    with _ONE_THREAD if order <= 400 else ExitStack():
        yield


def memory_limit() -> float:
    """Return the bytes of memory of this machine or container; inf if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
