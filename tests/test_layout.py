"""The folders are one base, two wings and one front, and import in that direction."""

import ast
import re
from pathlib import Path

import pytest

import skdmdsp

PACKAGE = Path(skdmdsp.__file__).parent
#: Any folder may import these modules of the top level.
SHARED = {"_devices", "_findings", "_linalg", "_optimise", "_runtime", "exceptions"}
BASE = {"_input", "_dmd", "_model"}
MAY_IMPORT = {
    "_input": set(),
    "_dmd": {"_input"},
    "_model": {"_input", "_dmd"},
    "_sparse": BASE,
    "_auto": BASE,
    "_estimators": BASE | {"_sparse", "_auto"},
}
#: The one file of the automatic wing that may use the paper's.
FIRST_GUESS = PACKAGE / "_auto" / "propose" / "first_guess.py"
STEPS = ["noise", "likelihood", "plant", "modes", "screen", "propose", "select"]
STEPS += ["assemble", "filter", "report", "impute"]
ROOMS_OF_INPUT = ["labels", "storage", "containers", "time"]


def imports_of(file):
    """Yield each module of the package that a file imports, as a tuple of names."""
    folder = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            parent = folder[: len(folder) + 1 - node.level]
            module = tuple(node.module.split(".")) if node.module else ()
            yield from (parent + module + (alias.name,) for alias in node.names)


def folders_in(path):
    return {file.parent.name for file in path.glob("*/__init__.py")}


def test_every_folder_has_its_place():
    assert folders_in(PACKAGE) == {*MAY_IMPORT, "plotting"}
    assert folders_in(PACKAGE / "_auto") == set(STEPS) - {"assemble"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_go_from_the_base_to_the_front(folder):
    for file in (PACKAGE / folder).rglob("*.py"):
        allowed = SHARED | MAY_IMPORT[folder] | {folder}
        if file == FIRST_GUESS:
            allowed.add("_sparse")
        assert {module[0] for module in imports_of(file)} <= allowed, file


@pytest.mark.parametrize(
    ("wing", "rooms"), [("_auto", STEPS), ("_input", ROOMS_OF_INPUT)]
)
def test_a_room_imports_only_earlier_ones(wing, rooms):
    for file in (PACKAGE / wing).rglob("*.py"):
        room = file.relative_to(PACKAGE / wing).parts[0].removesuffix(".py")
        used = {module[1] for module in imports_of(file) if module[0] == wing}
        assert room not in rooms or used <= set(rooms[: rooms.index(room) + 1]), file


def test_nothing_pries_into_the_process_or_into_dask():
    forbidden = (
        r"(get|current)frame|walk_stack|catch_warn|simplefilter|\w\.dask\.|\._meta"
    )
    for file in PACKAGE.rglob("*.py"):
        code = re.sub(r">>>.*", "", file.read_text("utf-8"))
        assert not re.search(forbidden, code), file


def test_the_solver_knows_nothing_of_what_uses_it():
    for file in (PACKAGE / "_sparse" / "solver").glob("*.py"):
        used = {module[1] for module in imports_of(file) if module[0] == "_sparse"}
        assert used <= {"solver"}, file
