"""Sphinx's settings for the manual, which `make docs` builds."""

from pathlib import Path

from docutils.writers.html5_polyglot import HTMLTranslator
from sphinx.application import Sphinx

import gg_mol

project, release = "gg_mol", gg_mol.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a quoted name must be fit to copy

default_role = "py:obj"  # in a docstring, `solve` links to that function
autodoc_typehints = "none"  # the docstrings give the types, in words
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

html_theme, html_title = "furo", "gg_mol"
html_static_path, html_css_files = ["static"], ["manual.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_search_scorer = str(Path(__file__).parent / "static" / "scorer.js")


def setup(app: Sphinx) -> None:
    """Let docutils typeset formulas as MathML (see docutils.conf), which needs no network."""
    app.add_html_math_renderer(
        "mathml", (HTMLTranslator.visit_math, None), (HTMLTranslator.visit_math_block, None)
    )
