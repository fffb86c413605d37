"""The site: `make docs` builds it with Sphinx, from the Markdown pages and the docstrings."""

import sys
from pathlib import Path

import relay_gym

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project, version = "relay-gym", relay_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
extensions += ["reference_pages", "env_pages"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the "--" of a flag into a dash

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]  # an entry may name several
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"relay-gym {version}"
html_show_copyright = False
