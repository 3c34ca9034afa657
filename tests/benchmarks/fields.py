"""Fields under clouds, and resonances in turbulence."""

import numpy as np

from skdmdsp import AutoSparseDMD
from tests import fields

from .measure import header, quietly, row, seconds, verdict


def under_clouds():
    """The error of impute over that of iterated EOFs, when clouds hide 30%."""
    header("field", "error ratio", "worst draw", "cover, %", "time over the fit's")
    ratios = []
    for name, truth in fields.real_fields().items():
        model = AutoSparseDMD()
        draws = map(np.random.default_rng, (10, 11, 12))
        found = [quietly(fields.under_clouds, truth, model, rng) for rng in draws]
        errors, covers = np.transpose(found)
        ratios.append(np.exp(np.log(errors).mean()))
        hidden = fields.clouds(truth.shape, 0.3, np.random.default_rng(0))
        X = np.where(hidden, np.nan, truth)
        fit, fill = (
            seconds(quietly, one, X, repeats=1) for one in (model.fit, model.impute)
        )
        worst = verdict(errors.max(), at_most=1.15)
        row(
            name, ratios[-1], worst, 100 * covers.mean(), verdict(fill / fit, at_most=2)
        )
    row(
        "geometric mean",
        verdict(np.exp(np.log(ratios).mean()), at_most=0.95),
        "",
        "",
        "",
    )


def in_turbulence():
    """How often a travelling resonance is found, by how far it stands out."""
    results = []
    for seed in range(1000, 1100):
        X, frequency = fields.turbulence(seed, 0.08 + 0.002 * (seed % 100))
        found = quietly(AutoSparseDMD().fit, X).frequencies_
        results.append(
            (fields.prominence(X, frequency), any(abs(found - frequency) < 0.005))
        )
    prominences, hits = np.transpose(results)
    header("first eigenvalue over its neighbours'", "records", "found, %")
    for low, high in [(0, 5), (5, 10), (10, np.inf)]:
        chosen = (low <= prominences) & (prominences < high)
        row(f"{low} to {high}", chosen.sum(), 100 * hits[chosen].mean())
    empty = (fields.turbulence(seed, 0)[0] for seed in range(2000, 2100))
    alarms = [quietly(AutoSparseDMD().fit, X).frequencies_.any() for X in empty]
    row("no resonance", len(alarms), 100 * np.mean(alarms))
