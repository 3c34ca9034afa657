"""Each folder imports only from those before it on the line of the data."""

import re
from pathlib import Path

import pytest

import skdmdsp

LINE = [
    "_input",
    "_dmd",
    "_sparse",
    "_choice",
    "_likelihood",
    "_system",
    "_model",
    "_filter",
    "_estimators",
]
PACKAGE = Path(skdmdsp.__file__).parent


@pytest.mark.parametrize("folder", LINE)
def test_imports_come_from_the_left(folder):
    source = "".join(
        file.read_text("utf-8") for file in (PACKAGE / folder).glob("*.py")
    )
    imported = set(re.findall(r"from \.\.(\w+)", source)) - {"_linalg", "_runtime"}
    assert imported <= set(LINE[: LINE.index(folder)])
