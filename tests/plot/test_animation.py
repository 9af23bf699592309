import re

import numpy as np
import pytest
import xarray as xr
from drawn_maps import PLAIN
from numpy.testing import assert_allclose
from PIL import Image, ImageSequence

import sphxr as sx

SMALL = {"size": 1.5, **PLAIN}


def growing(count):
    field = sx.gaussian_field(sx.PowerLaw(3), lmax=7, seed=1).sphere.to_grid().compute()
    return xr.DataArray(np.arange(1.0, count + 1), coords={"time": np.arange(count)}) * field


def counted(array, loaded):
    def note(block, block_id=None):
        loaded.append(block_id[0])
        return block

    lazy = array.chunk(time=1)
    return lazy.copy(data=lazy.data.map_blocks(note, meta=np.empty((0, 0, 0))))


def test_frames_are_computed_when_needed_on_a_fixed_scale(tmp_path):
    loaded, series = [], growing(9)
    movie = counted(series, loaded).sphere.animate(fps=5, **SMALL)
    assert set(loaded) == {0, 4, 8}
    ax = movie._fig.axes[0]
    limits = ax.images[0].get_clim()
    assert limits[1] == abs(series).max()
    movie.save(tmp_path / "run.gif")
    assert set(loaded) == set(range(9)) and len(loaded) <= 14
    assert ax.images[0].get_clim() == limits
    assert_allclose(ax.images[0].get_array(), series[-1])
    assert ax.get_title() == "time = 8"
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.info["duration"] == 200
        assert len({frame.convert("RGB").tobytes() for frame in ImageSequence.Iterator(gif)}) == 9


def test_given_limits_need_only_the_first_frame():
    loaded = []
    counted(growing(9), loaded).sphere.animate(vmin=-1, vmax=1, **SMALL)
    assert set(loaded) == {0}


def test_data_in_memory_is_scaled_by_every_frame():
    series = growing(9)
    series[2] *= 100
    image = series.sphere.animate(**SMALL)._fig.axes[0].images[0]
    assert image.get_clim()[1] == abs(series).max()


def test_plays_in_a_notebook_with_no_network():
    html = growing(3).sphere.animate(kind="contourf", size=1.5)._repr_html_()
    assert html.count("data:image/jpeg") == 3
    assert "://" not in html and "<i " not in html
    buttons = re.findall(r">\s*(\S+)</button>", html)
    assert len(set(buttons)) == 9 and "?" not in buttons


def test_a_long_run_is_loaded_a_few_frames_at_a_time(monkeypatch):
    loaded, series = [], growing(7)
    monkeypatch.setattr("sphxr.plot.maps._WINDOW_BYTES", series[:3].nbytes)
    movie = counted(series, loaded).sphere.animate(vmin=-1, vmax=1, **SMALL)
    for index, computed in (4, [3, 4, 5]), (5, []), (6, [6]), (0, [0, 1, 2]):
        loaded.clear()
        (image,) = movie._func(index)
        assert sorted(loaded) == computed
        assert_allclose(image.get_array(), series[index])


def test_a_lazy_wave_and_panels(tmp_path):
    start = sx.gaussian_field(sx.PowerLaw(4), lmax=7, samples=2, seed=1)
    run = start.sphere.evolve(sx.Wave(), [0, 0.5, 1])
    for movie in (
        run.isel(sample=0).sphere.animate(**SMALL),
        run.position.sphere.animate(col="sample", **SMALL),
    ):
        movie.save(tmp_path / "wave.gif")
        with Image.open(tmp_path / "wave.gif") as gif:
            assert gif.n_frames == 3


def test_refusals():
    with pytest.raises(ValueError, match="'time' is not among"):
        growing(2).rename(time="step").sphere.animate()
    with pytest.raises(ValueError, match=r"isel\(sample=0\)"):
        growing(2).expand_dims(sample=2).sphere.animate()
    with pytest.raises(ValueError, match="fps must be positive"):
        growing(2).sphere.animate(fps=0)
