"""Redraw the pictures of the pages: python docs/images/make_figures.py.

A picture is the last figure that the code above it has made.
"""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
PARTS = re.compile(r"```python\n(.*?)```|\]\((images/\w+\.png)\)", re.S)

# Some pages write files.
with TemporaryDirectory() as folder, chdir(folder):
    for page in sorted(DOCS.glob("*.md")):
        names = {}
        for code, picture in PARTS.findall(page.read_text(encoding="utf-8")):
            exec(code, names)
            if picture and plt.get_fignums():
                plt.savefig(DOCS / picture, dpi=72)
        plt.close("all")
