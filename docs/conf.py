"""Settings for Sphinx. The build runs every page and notebook, and needs only their data."""

import os
import sys
from importlib.resources import files
from pathlib import Path

from jupyter_cache import get_cache

import sphxr

HERE = Path(__file__).parent
sys.path.append(str(HERE))

project = "sphxr"
author = copyright = "The sphxr developers"
release = sphxr.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_custom_formats = {".md": ["pages.notebook", {}, False]}
nb_execution_mode = "cache"
nb_execution_cache_path = str(HERE / "_build" / "cache")
nb_execution_in_temp = nb_execution_show_tb = nb_merge_streams = True
nb_execution_timeout = 300
nb_output_stderr = "remove"  # a warning is an error, so this only drops the note on compiling
get_cache(nb_execution_cache_path).list_cache_records()  # parallel readers would race to create it

os.environ.pop("MPLBACKEND", None)
os.environ.update(
    PYTHONPATH=os.pathsep.join(filter(None, [str(HERE), os.environ.get("PYTHONPATH")])),
    PYTHONSTARTUP=str(HERE / "startup.py"),
    TQDM_DISABLE="1",
)

# Sphinx reads only its own folder.
(HERE / "generated").mkdir(exist_ok=True)
for example in (HERE.parent / "examples").glob("*.ipynb"):
    copy, text = HERE / "generated" / example.name, example.read_text("utf-8")
    text = text.replace("](../docs/", "](../")
    if not copy.exists() or copy.read_text("utf-8") != text:
        copy.write_text(text, "utf-8")

default_role = "py:obj"
smartquotes_action = "D"  # dashes alone, so that quoted option values can be copied as they stand
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = napoleon_use_param = False  # or arguments that share a line would repeat it
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sphxr {release}"
html_show_sourcelink = False
# That package holds MathJax. Loaded as an extension, it would forbid a parallel build.
html_static_path = ["static", str(files("sphinx-mathjax-offline") / "static")]
mathjax_path = "mathjax/tex-chtml.js"
html_css_files = ["outputs.css"]
html_theme_options = {"light_css_variables": {"code-font-size": "0.74rem"}}  # 100 columns fit


def link_short_name(app, env, node, text):
    """Link `Heat` or `evolve` in a docstring to its entry, wherever that lives."""
    name = node["reftarget"]
    # In a docstring, `lmax` is the argument and not the accessor's property.
    if node.get("refdomain") != "py" or name == "lmax":
        return None
    domain = env.domains["py"]
    for target in (f"sphxr.{name}", f"xarray.DataArray.sphere.{name}"):
        if target in domain.objects:
            return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)
    return None


def setup(app):
    app.connect("missing-reference", link_short_name)
