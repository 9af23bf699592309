"""Small features of maps on the grid for products, and functions as they are at the call."""

import importlib
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sphxr as sx

EULER = {"method": "exponential-euler", "dt": 1}


def spiral(count=1500):
    k = np.arange(count)
    lat, lon = np.degrees(np.arcsin((2 * k + 1) / count - 1)), (137.50776405 * k) % 360
    return xr.DataArray(0.0 * k, {"lat": ("cell", lat), "lon": ("cell", lon)}, "cell")


def empty(grid):
    return sx.zeros(0).sphere.to_grid(grid).compute()


MESHES = {
    "fine": empty(sx.Grid.regular(2)),
    "coarse": empty(sx.Grid.regular(7.5)),
    "gaussian": empty(sx.Grid.gaussian(12)),
    "healpix": empty(sx.Grid.healpix(16)),
    "cells": spiral(),
}


def spot(zero, lat, lon):
    """Return a mask of the one cell that is nearest to a place."""
    distance = (
        zero + (zero.lat - lat) ** 2 + (zero.lon - lon) ** 2 + 1e-6 * zero.lon + 1e-8 * zero.lat
    )
    return 1.0 * (distance == distance.min())


def emitted(function, *maps):
    return sx.zeros(15).sphere.evolve(sx.Reaction(function, *maps), 1, **EULER)


def mean(field):
    return float(field.sphere.global_mean())


@pytest.mark.parametrize("name", MESHES)
@settings(max_examples=3)
@given(lat=st.floats(-70, 70), lon=st.floats(10, 350))
def test_a_small_source_emits_its_own_total_in_its_own_place(name, lat, lon):
    source = spot(MESHES[name], lat, lon)
    found, expected = emitted(lambda u, s: s, source), source.sphere.to_coeffs(1)
    assert mean(found) == pytest.approx(mean(source), rel=0.11)
    error = found.sphere.truncate(1).values - expected.values
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(expected)


def test_a_small_source_and_sink_do_not_hide_behind_their_sum():
    pair = spot(MESHES["fine"], 52, 14) - spot(MESHES["fine"], -52, 194)
    expected = pair.sphere.to_coeffs(15)
    np.testing.assert_allclose(emitted(lambda u, s: s, pair), expected, atol=1e-12)


def test_a_wide_mask_of_mean_zero_keeps_its_own_values():
    zero = MESHES["fine"]
    land = 1.0 * (zero + np.sin(np.radians(2 * zero.lon + zero.lat)) > 0.3)
    level = mean(land)
    found = emitted(lambda u, s: 1.0 * ((s == -level) | (s == 1 - level)), land - level)
    assert mean(found) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("lon", [15, 30, 45, 60])
def test_a_small_patch_of_damping_takes_its_share(lon):
    patch = 1e-3 * spot(MESHES["coarse"], 30, lon)
    one = (MESHES["coarse"] + 1).sphere.to_coeffs(15)
    lost = 1 - mean(one.sphere.evolve(sx.Heat(0.0, patch), 1))
    assert lost == pytest.approx(mean(patch), rel=0.11)


MODEL = """
import threading
import user_settings
RATE = 1.0
LOCK = threading.Lock()
def scaled(u, depth=2):
    return scaled(u, depth - 1) if depth else RATE + 0 * u
def source(u):
    return scaled(u)
def configured(u):
    return user_settings.RATE + 0 * u
def locked(u):
    with LOCK:
        return RATE + 0 * u
class Model:
    def __call__(self, u):
        return RATE + 0 * u
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "user_model.py").write_text(MODEL)
    (tmp_path / "user_settings.py").write_text("RATE = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("user_model")
    del sys.modules["user_model"], sys.modules["user_settings"]


def test_a_modules_function_is_copied_with_the_variables_that_it_reads(model):
    runs = []
    for model.RATE in (1.0, 2.0, 3.0):
        runs.append(emitted(model.source))
    assert [mean(run) for run in runs] == pytest.approx([1, 2, 3])


def test_a_change_in_what_cannot_be_copied_is_refused(model):
    runs = [emitted(function) for function in (model.configured, model.locked, model.Model())]
    assert [mean(run) for run in runs] == pytest.approx([1, 1, 1])
    model.RATE = model.user_settings.RATE = 2.0
    for run in runs:
        with pytest.raises(ValueError, match="no longer gives the values"):
            run.compute()


@pytest.mark.parametrize(
    "function",
    [lambda u, s: np.where(s > 0, 1.0, 0), lambda u, s: s * s, lambda u, s: np.maximum(s, 0)],
)
def test_a_function_that_needs_a_small_masks_own_values_warns(function):
    with pytest.warns(sx.SphxrWarning, match="too small for lmax=15"):
        emitted(function, spot(MESHES["fine"], 52, 14))
