"""Run the code in the README, the manual, the docstrings and the example scripts."""

import ast
import doctest
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import skdmdsp
from skdmdsp._findings import KINDS
from tests import meshes
from tests.paper import flows

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]
PUBLIC = {
    name: value
    for module in (skdmdsp, skdmdsp.datasets, skdmdsp.plotting)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}
METHODS = {
    method.__qualname__: method
    for value in PUBLIC.values()
    if inspect.isclass(value)
    for _, method in inspect.getmembers(value, inspect.isfunction)
    if method.__module__.startswith("skdmdsp") and ">>>" in (method.__doc__ or "")
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_docstring_example(name):
    test = doctest.DocTestParser().get_doctest(
        (PUBLIC | METHODS)[name].__doc__, {}, name, None, 0
    )
    result = doctest.DocTestRunner().run(test)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """Run a page's blocks in order. A comment after print() is what it must show."""
    code = "".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    )
    exec(compile(code, str(page), "exec"), {"__name__": "page"})
    printed = capsys.readouterr().out.splitlines()
    for promised in re.findall(r"\)  # (.*)$", "\n".join(shown(code)), re.M):
        assert promised in printed


def shown(code):
    """Yield the last line of each call of print, however many lines it spans."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print":
            yield code.splitlines()[node.end_lineno - 1]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("demo.py", "last mode: log μ = 0.00373967-0.23752649j"),
        ("plot_00_whole_job.py", "SparseDMD: 0.92 K off\nthe mean: 1.26"),
        ("plot_01_error_bars.py", "10.994            0.007"),
        ("plot_02_sea_surface.py", "± 0.07 months"),
        ("plot_03_co2.py", "AutoSparseDMD              0.77  1.24"),
        ("plot_04_runs_and_gaps.py", "7.497            0.005"),
        ("plot_06_choosing_gamma.py", "keeps 6 modes"),
        ("plot_07_features.py", "SparseDMD, R² = 0.9"),
        ("plot_08_dask.py", "[ 0.3 -0.3  0.8 -0.8]"),
        ("plot_09_system_identification.py", "error: 1% of the true response"),
        ("plot_10_monitor.py", "first flags: [2070 224"),
        ("plot_11_koopman.py", "9 eigenvalues, exact to nine digits: True"),
        ("plot_12_clouds.py", "within 2 std: 9"),
        ("plot_13_run_up.py", "from [10.5 21. ] to [29.5 21. ] Hz"),
        ("plot_14_stream.py", "frequencies: [0.5 1.  1.5]"),
    ],
)
def test_example(script, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / script))
    assert expected in capsys.readouterr().out


@pytest.mark.skipif(not flows.AVAILABLE, reason=flows.ABSENT)
def test_paper_flows(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_flows.py", str(flows.FOLDER)])
    runpy.run_path(str(ROOT / "examples" / "paper_flows.py"))
    printed = capsys.readouterr().out
    for ours in ("0.00373967-0.23752649j", "St = 0.3104", "7.998 Hz"):
        assert f"ours {ours}" in printed


def test_the_manual_lists_every_kind_of_finding():
    source = "".join(
        file.read_text(encoding="utf-8") for file in (ROOT / "skdmdsp").rglob("*.py")
    )
    kinds = {*KINDS, *re.findall(r'(?<![.\w])note\(\s*"([^"]+)"', source)}
    page = (ROOT / "docs" / "findings.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?`) \|", page, re.M)
    assert set(re.findall("`(.*?)`", "".join(cells))) == kinds


def test_no_extra_is_imported_with_the_package():
    extras = ["dask", "matplotlib", "tqdm", "xarray", "pandas", "polars"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({extras})); import skdmdsp; "
        "print(skdmdsp.SparseDMD().fit([[1], [2], [4]]).forecast(1).round())"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == "[[8.]]", run.stderr


@pytest.mark.parametrize("kind", ["pvd", "plane", "foam"])
def test_the_recipe_for_meshes(kind, tmp_path):
    page = (ROOT / "docs" / "fields.md").read_text(encoding="utf-8")
    recipe = {"np": np}
    for code in re.findall(r"```python\n(.*?)```", page.split("## Meshes")[1], re.S):
        exec(code, recipe)
    edges, times = np.array([0, 1, 3, 7.0]), 0.5 * np.arange(1, 21)
    wave = np.cos(times[:, None, None] + np.arange(9).reshape(3, 3))
    path = getattr(meshes, f"write_{kind}")(tmp_path, edges, times, wave)
    X, found, weights, mesh = recipe["read_series"](path, "U")
    np.testing.assert_allclose(X, wave, atol=1e-6)
    np.testing.assert_allclose(weights.ravel(), np.diff(edges))
    model = skdmdsp.AutoSparseDMD(feature_weight=weights).fit(X, times=found)
    np.testing.assert_allclose(2 * np.pi * model.frequencies_, [1, -1], rtol=1e-5)
    assert mesh.cell_centers().points[:, 0].tolist() == [0.5, 2, 5]
    recipe["write_modes"](model, mesh, tmp_path / "modes.vtu")
    saved = recipe["pyvista"].read(tmp_path / "modes.vtu")
    np.testing.assert_array_equal(
        saved["mode0_re"] + 1j * saved["mode0_im"], model.modes_[0]
    )
    np.testing.assert_array_equal(saved["frequencies"], model.frequencies_)
