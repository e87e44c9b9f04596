"""The manual as a site: `sphinx-build -W -c docs . build/site`, from the top of the repository."""

import qpanel

project = "qpanel"
author = copyright = "The qpanel developers"
release = qpanel.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_external_toc"]
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*"]
# The contents stand in a file of their own, so that the pages stay plain Markdown.
external_toc_path = "docs/contents.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks store their outputs, and `.ci/run` executes them

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = f"qpanel {release}"
html_show_sourcelink = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars: dict[str, list[str]] = {"README": [], "CHANGELOG": [], "docs/benchmarks": []}
