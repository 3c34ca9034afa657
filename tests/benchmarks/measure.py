"""Timing, memory and printing."""

import time
import tracemalloc


def seconds(function, *args, repeats=3):
    """Return the shortest of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*args)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(function, *args):
    """Return the most memory that Python and NumPy held during a call."""
    tracemalloc.start()
    try:
        function(*args)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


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
