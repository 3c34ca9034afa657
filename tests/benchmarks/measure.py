"""Timing, memory and printing."""

import contextlib
import io
import time
import tracemalloc
import warnings


def seconds(function, *args, repeats=3):
    """Return the shortest of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*args)
        times.append(time.perf_counter() - start)
    return min(times)


def race(ours, theirs, repeats=5):
    """Return the shortest time of each. Taking turns exposes both to the same load."""
    turns = [
        [seconds(call, repeats=1) for call in (ours, theirs)] for _ in range(repeats)
    ]
    return tuple(map(min, zip(*turns, strict=True)))


def peak_bytes(function, *args):
    """Return the most memory that Python and NumPy held during a call."""
    tracemalloc.start()
    try:
        function(*args)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def quietly(function, *args, **kwargs):
    """Call a function without its warnings, its printing and its progress bars."""
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        return function(*args, **kwargs)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    """Print a row of a Markdown table, with floats to three digits."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def verdict(ratio, *, at_least=None, at_most=None):
    """Format a ratio with its target."""
    met = ratio >= at_least if at_most is None else ratio <= at_most
    target = f"≥ {at_least}" if at_most is None else f"≤ {at_most}"
    return f"{ratio:.3g} ({'target' if met else 'MISSED'} {target})"
