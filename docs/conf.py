"""Sphinx's settings. `make docs` builds the site."""

import re
from typing import Any

project = "tddp-gym"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_title = project
html_show_copyright = False


def _keep_bounds_whole(app: Any, page: str, source: list[str]) -> None:
    """A narrow column of a table would break "≤ 0.001%" after its sign."""
    source[0] = re.sub(r"(?<=\| [≤>]) ", "\N{NO-BREAK SPACE}", source[0])


def setup(app: Any) -> None:
    app.connect("source-read", _keep_bounds_whole)
