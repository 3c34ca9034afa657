"""AutoSparseDMD, with its defaults, on real records whose answers are known."""

import numpy as np

from skdmdsp import AutoSparseDMD
from tests import records
from tests.paper import flows

from .measure import header, row, verdict


def modes():
    """the modes of real records, beside their published values."""
    header("record", "modes", "forcing_", "found")

    def show(name, model, frequencies):
        rows = records.nearest(model, frequencies).itertuples()
        cells = (
            f"{r.frequency:.4f} ± {r.frequency_error:.1g} "
            f"({100 * r.damping_ratio:.2f}%)"
            for r in rows
        )
        row(name, model.n_modes_, model.forcing_, ", ".join(cells))

    show(
        "sea surface, a year", AutoSparseDMD(dt=1 / 12).fit(records.sea_surface()), [1]
    )
    if flows.AVAILABLE:
        show("jet", AutoSparseDMD(dt=0.0528).fit(flows.load("screech")), [0.31])
        show("cylinder", AutoSparseDMD(dt=0.004).fit(flows.load("cylinder")), [8])
    grid, wake = records.load("two_area_grid")["X"], records.load("wake")
    show("grid, first run", AutoSparseDMD(dt=0.01).fit(grid[0]), [0.5495, 1.0823])
    model = AutoSparseDMD(dt=0.01).fit(np.vstack(grid), runs=np.repeat(range(4), 986))
    show("grid, four runs", model, [0.5495, 1.086])
    show("wake", AutoSparseDMD(dt=0.3).fit(wake["X"]), [0.152, 0.304])
    model = AutoSparseDMD(dt=0.3, feature_weight=wake["area"][:, None]).fit(wake["X"])
    show("wake, weighted", model, [0.152, 0.304])
    show(
        "bridge",
        AutoSparseDMD(dt=1 / 15).fit(records.load("bridge")["X"]),
        records.BRIDGE,
    )
    tides = records.load("honolulu")["X"]
    gappy = [
        ("without 16 weeks", records.without_weeks(tides, seed), 6) for seed in range(3)
    ]
    for name, X, count in [("whole", tides, 8), *gappy]:
        model, known = AutoSparseDMD().fit(X), records.TIDES[:count]
        worst = np.abs(records.nearest(model, known)["frequency"] - known).max() * len(
            X
        )
        row(
            f"Honolulu, {name}",
            model.n_modes_,
            model.forcing_,
            f"{count} tides within {verdict(worst, at_most=0.2)} / n",
        )
    model = AutoSparseDMD(frequency_range=(1, 5))
    right = sum(
        records.has_period(model.fit(X, times=t), period)
        for t, X, period in records.stars()
    )
    row("60 stars", "", "", f"{verdict(right, at_least=47)} periods")
