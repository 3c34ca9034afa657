"""AutoSparseDMD, with its defaults, on everyday records and on M3's monthly series."""

import numpy as np
import pandas as pd

from tests import everyday

from .accuracy import over, percent
from .measure import header, row, verdict


def parts(table):
    """Yield all records, those used in the design, and those set aside."""
    yield "all", table
    yield "used in the design", table[~table["aside"]]
    yield "set aside", table[table["aside"]]


def cycles():
    """windows with an evident cycle, drawn with two seeds."""
    header(
        "seed",
        "records",
        "windows",
        "found, %",
        "intervals cover, %",
        "beat the mean, %",
        "most seconds",
    )
    for seed in (0, 1):
        windows = [(w,) for w in everyday.evident_windows(everyday.load(), seed)]
        table = pd.DataFrame(over(windows, everyday.judge_cycle))
        for name, part in parts(table):
            found = verdict(percent(part["found"]), at_least=99)
            covers = verdict(percent(part["covers"].dropna()), at_least=90)
            row(
                seed,
                name,
                len(part),
                found,
                covers,
                percent(part["beats_mean"]),
                part["seconds"].max(),
            )


def forecasts():
    """errors over those of the best naive forecast, beside an autoregression's."""
    table = pd.DataFrame(
        over([(r,) for r in everyday.load()], everyday.judge_forecasts)
    )
    errors = ["horizon", "horizon_ar", "one_step", "one_step_ar"]
    header(
        "records",
        "ours",
        "autoregression",
        "one step",
        "autoregression",
        "worst",
        "± 2 std cover, %",
    )
    for name, part in parts(table):
        means = np.exp(np.log(part[errors]).mean())
        worst = part.loc[part["horizon"].idxmax()]
        row(
            name,
            *means,
            f"{verdict(worst['horizon'], at_most=1.5)}, {worst['record']}",
            percent(part["cover"]),
        )


def monthly():
    """every sixth monthly series of M3; the design used other ones."""
    means = pd.DataFrame(over(everyday.monthly(), everyday.judge_monthly)).mean()
    header("MASE", "± 2 std cover, %", "reconstruct follows the trend, %")
    row(
        verdict(means["mase"], at_most=0.87),
        verdict(100 * means["cover"], at_least=88),
        verdict(100 * means["follows_trend"], at_least=95),
    )
