"""Run the benchmarks named on the command line, or all but the paper's size."""

import argparse
import logging
import os
import platform
import warnings
from importlib.metadata import version

from tests import records

from . import (
    accuracy,
    breadth,
    control,
    everyday,
    extended,
    fields,
    first_try,
    flows,
    large,
    mishaps,
    real,
    refinement,
    scale,
    selection,
    specialists,
    tracks,
)

BENCHMARKS = {
    "solver": flows.against_the_papers_loop,
    "spdmd": flows.against_pydmd,
    "first-try": first_try.on_planted_records,
    "simulations": first_try.on_simulations,
    "everyday-series": first_try.on_series,
    "choice": first_try.time_of_the_choice,
    "cv": selection.against_a_grid_search,
    "search": selection.one_grid,
    "cv-ringing": selection.on_ringing,
    "diagnoses": selection.false_diagnoses,
    "update": selection.new_rows,
    "extended": extended.against_the_peers,
    "extended-rows": extended.with_more_rows,
    "taxis": extended.on_the_taxis,
    "interfaces": breadth.interfaces,
    "methods": breadth.methods,
    "tall": scale.tall_data,
    "stream": scale.streaming,
    "growth": scale.growth,
    "refine": refinement.on_the_flows,
    "planted": refinement.on_planted_modes,
    "large": large.long_and_wide,
    "wide": large.wide,
    "series": large.long_series,
    "peers": accuracy.against_the_peers,
    "variants": accuracy.on_variants,
    "bound": accuracy.against_the_bound,
    "ringing": accuracy.on_ringing,
    "uneven": accuracy.on_uneven_times,
    "records": real.modes,
    "measured": specialists.measured,
    "yardsticks": specialists.in_yardsticks,
    "awkward": specialists.awkward,
    "driven": specialists.long_ringing,
    "systems": control.on_planted_systems,
    "inputs": control.on_measured_systems,
    "arx": control.against_regression,
    "loops": control.in_loops,
    "dead-times": control.with_dead_times,
    "robust": accuracy.cost_of_robustness,
    "mishaps": mishaps.planted,
    "signals": mishaps.sound,
    "mishaps-real": mishaps.real,
    "clouds": fields.under_clouds,
    "turbulence": fields.in_turbulence,
    "tracks": tracks.on_drifts,
    "tracking-time": tracks.time_of_tracking,
    "cycles": everyday.cycles,
    "forecasts": everyday.forecasts,
    "monthly": everyday.monthly,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")

    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pydmd")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, {libraries}")
    logging.disable(logging.INFO)  # Some peers turn on the logs of every library.
    warnings.filterwarnings("ignore", module="pydmd")
    warnings.filterwarnings("ignore", "The fit is poor|No mode|This gamma removes")
    warnings.filterwarnings("ignore", "X has outliers")
    for name in names:
        print(f"\n## {name}: {BENCHMARKS[name].__doc__}\n", flush=True)
        try:
            BENCHMARKS[name]()
        except FileNotFoundError:
            if records.AVAILABLE:
                raise
            print("Skipped:", records.ABSENT)


if __name__ == "__main__":
    main()
