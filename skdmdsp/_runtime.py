"""Dealings with the process: extras, progress bars, threads and memory."""

import importlib
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

#: So many bytes are granted without reading the limits, which is slow beside a step.
_ALWAYS_THERE = 2**24
#: A container's limit on memory is in one of these files.
_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
_LIMITING = threading.RLock()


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


@contextmanager
def progress(
    verbose: bool, label: str, total: int, leave: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar, shown only if `verbose`."""
    if not verbose:
        yield lambda done: None
        return
    with _bar(total=total, desc=label, leave=leave) as bar:
        yield bar.update


@contextmanager
def counter(verbose: bool, label: str, what: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that ends a round of unknown number, and shows a count."""
    if not verbose:
        yield lambda count: None
        return
    with _bar(total=1, desc=label, unit="round", mininterval=0) as bar:

        def report(count: int) -> None:
            bar.total += 1
            bar.set_postfix({what: count}, refresh=False)
            bar.update()

        yield report
        bar.update()


def _bar(**options: Any) -> Any:
    # In a notebook without widgets, tqdm.auto warns and then draws text all the same.
    module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
    return import_extra(module, "progress").tqdm(**options)


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Use one BLAS thread while the matrices are of small `order`.

    NumPy and SciPy each bring a pool of spinning threads. In a run of small calls
    that alternate between the two, the pools fight for the cores.
    """
    limits = ExitStack()
    try:
        # A fit that began under another's limit, or while that is being lifted, would
        # restore the limit for good.
        with _LIMITING:
            if order <= 400 and _n_threads() > 1:
                limits.enter_context(_blas().limit(limits=1))
        yield
    finally:
        with _LIMITING:
            limits.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _n_threads() -> int:
    return max((pool.num_threads for pool in _blas().lib_controllers), default=1)


@contextmanager
def threaded_map(most: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` that takes over the threads of BLAS, but at `most` so many.

    Small products run faster side by side than each on all threads, and what must be
    done between them then runs side by side too.
    """
    n_threads = min(most, _n_threads())
    if n_threads < 2:
        yield map
        return
    with threads_for(0):
        executor = ThreadPoolExecutor(n_threads)
        try:
            yield executor.map
        finally:
            executor.shutdown(cancel_futures=True)


def require_memory(n_bytes: float, parameter: str, value: int) -> None:
    """Refuse at once a `value` of some parameter that would take too much memory."""
    if n_bytes > _ALWAYS_THERE and n_bytes > memory_limit():
        raise MemoryError(
            f"{parameter}={value:,} needs about {n_bytes / 1e9:,.1f} GB of memory, and "
            f"there are {memory_limit() / 1e9:,.1f} GB. Lower {parameter}."
        )


def memory_limit() -> float:
    """Return the bytes that machine, container and process allow; inf if unknown."""
    limits = [float("inf")]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft = resource.getrlimit(kind)[0]
            if soft != resource.RLIM_INFINITY:
                limits.append(soft)
    return min(limits)
