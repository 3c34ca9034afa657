"""AutoSparseDMD, with its defaults, on records to which a mishap happened."""

import itertools

import numpy as np
import pandas as pd

from tests import everyday, mishaps, signals

from .accuracy import N_SEEDS, over, percent
from .measure import header, row, verdict

FAULTS = ["wild", "lost", "invented", "band", "error"]


def sound():
    """cycles that only look faulty, twelve of each."""
    header("signal", "harmed by the screening, %", "right, %")
    for signal in signals.SIGNALS:
        harmed, right = np.transpose([signals.judge(signal, n) for n in range(12)])
        row(signal.__name__, percent(harmed), percent(right))


def planted():
    """planted tones: clean, and with each mishap."""
    groups = {
        "clean": [mishaps.none] * 5,
        "used in the design": mishaps.KNOWN,
        "set aside": mishaps.SET_ASIDE,
    }
    seeds = itertools.count()
    header("mishap", "right, %", "wrong without a warning, %", "warned, %", *FAULTS)
    for name, group in groups.items():
        cases = [(one, next(seeds)) for one in group for _ in range(3 * N_SEEDS)]
        names = [mishap.__name__ for mishap, _ in cases]
        table = pd.DataFrame(over(cases, mishaps.judge), index=names)
        for mishap, part in table.groupby(level=0, sort=False):
            shares = (
                percent(part[key]) for key in ("right", "silently wrong", "warned")
            )
            row(mishap, *shares, *part[FAULTS].sum())
        row(
            f"**{name}**",
            verdict(percent(table["right"]), at_least=98 if name == "clean" else 95),
            verdict(percent(table["silently wrong"]), at_most=2),
            percent(table["warned"]),
            *table[FAULTS].sum(),
        )


def real():
    """the everyday records with each mishap, beside the same records without it."""
    cases = list(enumerate(everyday.load()))
    table = pd.DataFrame(itertools.chain(*over(cases, mishaps.judge_everyday)))
    header("mishap", "wild", "the other features' error over that without it", "worst")
    for name, part in [*table.groupby("mishap", sort=False), ("**all**", table)]:
        others = part.dropna()
        worst = others.loc[others["ratio"].idxmax()] if len(others) else None
        row(
            name,
            ", ".join(part["record"][part["wild"]]) or 0,
            verdict(np.mean(others["ratio"]), at_most=1.1) if len(others) else "",
            "" if worst is None else f"{worst['ratio']:.3g}, {worst['record']}",
        )
