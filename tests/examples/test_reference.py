"""Every public name and accessor method has an example, and an entry in the reference."""

import doctest
import re
from pathlib import Path

import pytest
import xarray as xr

import sphxr as sx

ROOT = Path(__file__).parents[2]
CONSTANTS = {"sphxr.EARTH_RADIUS", "sphxr.__version__"}
PUBLIC = {
    **{f"sphxr.{name}": getattr(sx, name) for name in sx.__all__ if name != "convergence"},
    **{f"sphxr.convergence.{n}": getattr(sx.convergence, n) for n in sx.convergence.__all__},
    **{
        f"xarray.DataArray.sphere.{name}": getattr(xr.DataArray.sphere, name)
        for name in dir(xr.DataArray.sphere)
        if not name.startswith("_")
    },
    "sphxr.noise.Noise.path": sx.Wiener.path,
    "sphxr.noise.Noise.scaled": sx.Wiener.scaled,
}


@pytest.mark.parametrize("name", sorted(set(PUBLIC) - CONSTANTS))
def test_has_a_docstring_with_an_example(name):
    examples = doctest.DocTestParser().get_examples(PUBLIC[name].__doc__ or "")
    assert any(example.want for example in examples)


def test_the_reference_lists_each_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.rst"))
    entries = re.findall(r"^\.\. (?:auto\w+|py:data):: ([\w.:]+)", text, re.MULTILINE)
    listed = sorted(entry.replace("::", ".") for entry in entries)
    assert listed == sorted([*PUBLIC, "sphxr.spectra.base.Regularity"])


def test_the_citation_is_of_this_version():
    assert f"\nversion: {sx.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
