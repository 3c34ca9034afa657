"""Sphinx configuration; build with `make docs`."""

import re

import skdmdsp

project = "skdmdsp"
author = copyright = "the skdmdsp maintainers"
release = skdmdsp.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
default_role = "literal"

myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"(demo|paper_flows)\.py",
    "within_subsection_order": "FileNameSortKey",
}


def escape_names(app, what, name, obj, options, lines):
    """Keep reST from reading *field_shape as emphasis, and rank_ as a link."""
    for number, line in enumerate(lines):
        if "shape (" in line:
            line = re.sub(r"(?<=\w)_(?=[,)])", r"\\_", line)
            lines[number] = line.replace("*field_shape", r"\*field_shape")


def skip_requests(app, what, name, obj, skip, options):
    """Leave out set_fit_request and its kin, which scikit-learn's manual describes."""
    return bool(re.fullmatch(r"set_\w+_request", name)) or None


def setup(app):
    app.connect("autodoc-skip-member", skip_requests)
    app.connect("autodoc-process-docstring", escape_names, priority=100)
