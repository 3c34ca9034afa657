"""Dealings with the process: extras, progress bars, threads, callers and memory."""

import importlib
import importlib.util
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from sklearn.model_selection import cross_validate
from sklearn.utils.parallel import Parallel
from threadpoolctl import ThreadpoolController

_P = ParamSpec("_P")
_T = TypeVar("_T")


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


class _OneThread:
    """Hold BLAS at one thread until the last of several concurrent fits is done.

    An interrupt may strike between any two statements. So the counts are noted before
    they are changed, and `release` may be called any number of times.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders: set[int] = set()
        self.counts: list[tuple[Any, int]] = []

    def hold(self) -> None:
        with self.lock:
            self.holders.add(threading.get_ident())
            if not self.counts:
                self.counts = [(pool, pool.num_threads) for pool in _pools()]
                for pool, _ in self.counts:
                    pool.set_num_threads(1)

    def release(self) -> None:
        with self.lock:
            self.holders.discard(threading.get_ident())
            if not self.holders:
                for pool, count in self.counts:
                    pool.set_num_threads(count)
                self.counts = []


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


_ONE_THREAD = _OneThread()


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """Use one BLAS thread while the matrices are of small `order`.

    NumPy and SciPy each bring a pool of spinning threads. In a run of small calls
    that alternate between the two, the pools fight for the cores.
    """
    if order > 400 or threading.get_ident() in _ONE_THREAD.holders:
        yield
        return
    try:
        _ONE_THREAD.hold()
        yield
    finally:
        _ONE_THREAD.release()


@contextmanager
def threaded_map(most: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` that takes over the threads of BLAS, but at `most` so many.

    Small products run faster side by side than each on all threads, and what must be
    done between them then runs side by side too.
    """
    n_threads = min(most, min((pool.num_threads for pool in _pools()), default=1))
    if n_threads < 2:
        yield map
        return
    with threads_for(0):
        executor = ThreadPoolExecutor(n_threads)
        try:
            yield executor.map
        finally:
            executor.shutdown(cancel_futures=True)


def restoring_threads(method: Callable[_P, _T]) -> Callable[_P, _T]:
    """Give BLAS its threads back even if an interrupt hits `threads_for` itself."""

    @wraps(method)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return method(*args, **kwargs)
        except BaseException:
            _ONE_THREAD.release()
            raise

    return guarded


def running_search() -> object | None:
    """Return a token of the cross-validation that this call is a fold of, if any.

    scikit-learn does not tell an estimator, so the callers are looked at. A worker of a
    parallel search does not see the search, and is its own token.
    """
    token: object = threading.current_thread()
    is_fold = False
    for frame, _ in traceback.walk_stack(sys._getframe()):
        module = frame.f_globals.get("__name__")
        is_fold |= module == cross_validate.__module__
        if module == Parallel.__module__ and is_fold:
            caller = frame.f_locals.get("self")
            token = caller if isinstance(caller, Parallel) else token
    return token if is_fold else None


def require_memory(n_bytes: float, parameter: str, value: int) -> None:
    """Refuse at once a `value` of some parameter that would take too much memory."""
    if n_bytes > memory_limit():
        raise MemoryError(
            f"{parameter}={value:,} needs about {n_bytes / 1e9:,.1f} GB of memory, and "
            f"there are {memory_limit() / 1e9:,.1f} GB. Lower {parameter}."
        )


def memory_limit() -> float:
    """Return the bytes that machine, container and process allow; inf if unknown."""
    limits = [float("inf"), *_cgroup_limits()]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft = resource.getrlimit(kind)[0]
            if soft != resource.RLIM_INFINITY:
                limits.append(soft)
    return min(limits)


@cache
def _cgroup_limits(root: Path = Path("/")) -> list[int]:
    """Return the limits of this process's control groups, of version 2 or 1."""
    groups = {Path()}
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return limits
