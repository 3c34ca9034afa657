"""Run the Poiseuille study and save its figures: python examples/demo.py [FOLDER]."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt

plt.switch_backend("Agg")
runpy.run_path(str(Path(__file__).with_name("plot_05_poiseuille.py")))

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo")
folder.mkdir(parents=True, exist_ok=True)
for name in plt.get_figlabels():
    plt.figure(name).savefig(folder / f"{name}.png", dpi=110)
    print("Saved", (folder / f"{name}.png").resolve())
