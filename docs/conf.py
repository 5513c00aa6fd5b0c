"""Sphinx configuration."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))

project = "dpcontrol"
author = "The dpcontrol developers"
copyright = "2026, the dpcontrol developers"
release = installed_version("dpcontrol")

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx-mathjax-offline",  # Copies MathJax beside the pages, so formulas need no network.
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False

# Each page runs in a folder of its own, for the files that its examples write.
doctest_global_setup = """
import os, tempfile, warnings
import matplotlib
matplotlib.use("Agg")
import control as ct
import numpy as np
import dpcontrol as dpc
warnings.simplefilter("ignore", dpc.NotPrivateWarning)
_home, _scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_scratch.name)
"""
doctest_global_cleanup = """
matplotlib.pyplot.close("all")
os.chdir(_home)
_scratch.cleanup()
"""

html_theme = "pydata_sphinx_theme"
html_title = "dpcontrol"
html_show_sourcelink = False
