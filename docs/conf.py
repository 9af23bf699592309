"""Settings for Sphinx. The build needs no network."""

import sphxr

project = "sphxr"
author = copyright = "The sphxr developers"
release = sphxr.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
smartquotes = False  # quoted option values can be copied as they stand
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sphxr {release}"
html_show_sourcelink = False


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
