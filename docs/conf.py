"""Sphinx's settings for `make docs`, which builds the manual and the API reference into build/docs."""

project = "diffgraph_fast"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
# Docstrings write the size of a Hessian's entry as |H|, which reStructuredText takes for a substitution.
rst_epilog = r".. |H| replace:: \|H\|"
