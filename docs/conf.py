"""The docs site. Build it with: sphinx-build -W docs site"""

import sys
from pathlib import Path

import cvxdesign

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project, release = "cvxdesign", cvxdesign.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated", "mathematics", "pages"]
exclude_patterns = ["generated/notebooks"]

myst_enable_extensions, myst_heading_anchors, myst_update_mathjax = ["dollarmath"], 3, False
myst_dmath_allow_digits = True
nb_execution_mode = "off"  # `generated` runs the lessons

default_role = "code"  # docstrings mark code as Markdown does
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True

html_theme, html_title, html_math_renderer = "furo", f"cvxdesign {release}", "mathml"
html_static_path, html_css_files = ["_site/style.css"], ["style.css"]
html_show_copyright = html_copy_source = False

#: The sidebar.
contents = {
    "Plan a study": "recipes sample-size guide tutorial planning report criteria constraints uncertainty "
    "visits items clusters allocation pilot-data command-line",
    "Look up": "reference tables study-files limits upgrading",
    "Learn": "lessons theory paper",
    "Check and compare": "proofs methods comparison benchmarks contributing",
}
