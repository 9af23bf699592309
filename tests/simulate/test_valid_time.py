"""A run starts when its input is valid, whatever a file calls that time."""

import cftime
import numpy as np
import pytest
import xarray as xr

import sphxr as sx

DAY = np.timedelta64(1, "D")
NOW = np.datetime64("2006-10-07", "ns")
DECAY = sx.Relaxation(DAY)
ONE = sx.gaussian_field([1, 1], seed=0).compute()
NOISY = {"noise": sx.Wiener([1e-5, 1e-5]), "seed": 1}
REFERENCE = ((), NOW - 3 * DAY, {"standard_name": "forecast_reference_time"})
VALID = ((), NOW, {"standard_name": "time"})
GRIB = ONE.assign_coords(time=REFERENCE, step=3 * DAY, valid_time=VALID, number=0)
WRF = ONE.expand_dims("Time")

LABELLED = {
    "ERA5": ONE.assign_coords(valid_time=NOW),
    "ERA5 with its dim": ONE.expand_dims(valid_time=[NOW]),
    "GRIB": GRIB,
    "GRIB with its dims": GRIB.expand_dims(["time", "step"]),
    "GRIB without attributes": GRIB.drop_attrs(),
    "GRIB without valid_time": GRIB.drop_vars("valid_time"),
    "GRIB without step": GRIB.drop_vars("step"),
    "GRIB with time set by hand": GRIB.assign_coords(time=NOW),
    "WeatherBench": ONE.assign_coords(time=NOW - DAY, prediction_timedelta=DAY),
    "step in hours": ONE.assign_coords(time=REFERENCE, step=((), 72.0, {"units": "hours"})),
    "Iris": ONE.assign_coords(time=VALID, forecast_period=3 * DAY),
    "reference by name": ONE.assign_coords(init_time=NOW - DAY, lead_time=DAY),
    "standard name": ONE.assign_coords(when=VALID),
    "axis": ONE.assign_coords(T=((), NOW, {"axis": "T"})),
    "NEMO": ONE.expand_dims(time_counter=[NOW]),
    "WRF": WRF.assign_coords(XTIME=("Time", [NOW])),
    "WRF text": WRF.assign_coords(Times=("Time", [b"2006-10-07_00:00:00"])),
    "MPAS": WRF.assign_coords(xtime=("Time", [b"2006-10-07_00:00:00     "])),
}


@pytest.mark.parametrize("times", [["1D", "2D"], ["2006-10-08", "2006-10-09"]])
@pytest.mark.parametrize("name", LABELLED)
def test_the_run_starts_at_the_valid_time_and_continues(name, times):
    start = LABELLED[name]
    run = start.sphere.evolve(DECAY, times)
    assert run.dims == ("time", "l", "m")
    assert set(run.coords) - {"number", "init_time"} == {"time", "noise_step", "l", "m"}
    np.testing.assert_array_equal(run.time, NOW + DAY * np.array([1, 2]))
    np.testing.assert_allclose(run, np.exp([-1, -2])[:, None, None] * ONE.values)

    run = start.sphere.evolve(DECAY, times, **NOISY)
    xr.testing.assert_identical(run[0].sphere.evolve(DECAY, ["1D"], **NOISY), run[1:])


@pytest.mark.parametrize("name", ["GRIB", "ERA5 with its dim", "WRF text"])
def test_red_noise_moments_and_datasets_start_there_too(name):
    start, times = LABELLED[name], ["2006-10-08"]
    dataset = start.rename("u").reset_coords()
    for found in (
        sx.red_noise([0, 0], DAY, times, initial=start, seed=0),
        sx.moments(DECAY, times, initial=start, lmax=1).expectation,
        dataset.sphere.evolve(DECAY, times).u,
    ):
        np.testing.assert_allclose(found, ONE.values[None] / np.e)
        assert not {"step", "valid_time", "Times"} & set(found.coords)
    assert set(dataset.sphere.evolve(DECAY, times)) <= {"u", "number"}


def test_the_bounds_of_the_start_are_dropped():
    dataset = ONE.expand_dims(valid_time=[NOW]).to_dataset(name="u")
    dataset["edges"] = ("valid_time", "side"), [[NOW - DAY, NOW]]
    dataset.valid_time.attrs["bounds"] = "edges"
    assert list(dataset.sphere.evolve(DECAY, ["1D"])) == ["u"]


@pytest.mark.parametrize("name", ["time", "valid_time"])
@pytest.mark.parametrize(("calendar", "days"), [("standard", 2), ("noleap", 1)])
def test_undecoded_times(name, calendar, days):
    about = {"units": "hours since 2000-02-27", "calendar": calendar}
    start = ONE.assign_coords({name: ((), 24, about)})
    np.testing.assert_allclose(start.sphere.evolve(DECAY, "2000-03-01"), ONE * np.exp(-days))
    np.testing.assert_allclose(start.sphere.evolve(sx.Relaxation(24), 48), ONE / np.e)
    other = xr.DataArray([48], attrs={"units": "days since 2000-02-27"})
    with pytest.warns(UserWarning, match="is in 'hours since"):
        start.sphere.evolve(sx.Relaxation(24), other)


@pytest.mark.parametrize(
    "time",
    [2025.0, DAY, cftime.DatetimeNoLeap(2025, 1, 1), ((), 3, {"units": "months since 1960-01"})],
)
def test_a_start_that_is_no_such_date_warns(time):
    start, times = ONE.assign_coords(time=time), np.array(["2030", "2031"], "datetime64[D]")
    with pytest.warns(UserWarning, match="comes back unevolved at 2030-01-01"):
        np.testing.assert_array_equal(start.sphere.evolve(DECAY, times)[0], ONE)
    start.sphere.evolve(DECAY, times, start="2029-01-01")


SERIES = ONE.expand_dims(valid_time=[NOW, NOW + DAY])


@pytest.mark.parametrize(
    ("start", "times", "message", "days"),
    [
        (ONE.assign_coords(valid_time=NOW), ["2000-01-01"], "after the first of the times", 0),
        (GRIB.assign_coords(time=NOW + DAY), ["2006-10-09"], "disagree", 1),
        (SERIES, ["1D"], "valid at different times", 1),
        (SERIES.rename(valid_time="date"), ["2007-01-01"], "valid at different times", 0),
        (
            ONE.assign_coords(time=NOW).expand_dims(step=[DAY, 2 * DAY]),
            ["2006-10-08"],
            "different",
            1,
        ),
    ],
)
def test_a_doubtful_start_warns(start, times, message, days):
    with pytest.warns(UserWarning, match=message):
        run = start.sphere.evolve(DECAY, times)
    np.testing.assert_allclose(run, (ONE * np.exp(-days)).broadcast_like(run))


def test_labels_that_are_not_the_start_stay():
    start = ONE.assign_coords(time=NOW, step=7, t=280.0, date="spring", created=NOW - DAY)
    run = start.sphere.evolve(DECAY, "1D")
    assert run.time == NOW + DAY
    assert set(start.coords) < set(run.coords)
    assert SERIES.rename(valid_time="date").sphere.evolve(DECAY, "1D").sizes["date"] == 2


def test_a_run_is_valid_at_its_own_time():
    run = GRIB.sphere.evolve(DECAY, "1D").assign_coords(step=3 * DAY, valid_time=VALID)
    assert run.sphere.evolve(DECAY, "1D").time == NOW + 2 * DAY


def test_a_dim_of_one_time_draws_as_any_dim_of_that_name():
    plain = ONE.expand_dims("valid_time").sphere.evolve(DECAY, ["1D"], **NOISY)
    found = LABELLED["ERA5 with its dim"].sphere.evolve(DECAY, ["1D"], **NOISY)
    np.testing.assert_array_equal(found, plain[:, 0])


def test_forcings_and_paths():
    def driven(noise):
        return GRIB.sphere.evolve(DECAY, ["1D", "2D"], noise=noise, method="backward-euler")

    xr.testing.assert_equal(driven(sx.Forcing(SERIES[:1])), driven(sx.Forcing(ONE)))
    series = ONE.expand_dims(valid_time=[NOW, NOW + 2 * DAY])
    xr.testing.assert_allclose(driven(sx.Forcing(series)), driven(sx.Forcing(ONE)))
    forecasts = ONE.expand_dims(time=series.valid_time.values, step=[0 * DAY, DAY])
    with pytest.warns(UserWarning, match="not one series"):
        driven(sx.Forcing(forecasts))
    path = NOISY["noise"].path(NOW + DAY * np.arange(3), 1, seed=0).drop_vars("noise_step")
    forecast = path.rename(time="step").assign_coords(step=DAY * np.arange(3, 6), time=REFERENCE)
    for other in (path.rename(time="valid_time"), forecast):
        xr.testing.assert_equal(driven(other), driven(path))


def test_a_template_lends_no_times():
    template = GRIB.sphere.to_grid()
    run = sx.red_noise([1, 1], DAY, ["2020-01-01"], grid=template, seed=0)
    assert set(run.coords) == {"time", "noise_step", "lat", "lon"}


@pytest.mark.parametrize("name", ["GRIB", "ERA5 with its dim"])
def test_a_stored_run_is_continued_and_appended(name, tmp_path):
    run, store = LABELLED[name].sphere.evolve(DECAY, ["1D", "2D"], **NOISY), tmp_path / "run.zarr"
    run[:1].sphere.to_zarr(store)
    rest = sx.open_zarr(store).coeffs[-1].sphere.evolve(DECAY, ["1D"], **NOISY)
    rest.sphere.to_zarr(store, append_dim="time")
    xr.testing.assert_equal(sx.open_zarr(store).coeffs, run)


def test_a_timescale_without_its_unit_warns():
    with pytest.warns(UserWarning, match="timescale=6 is in seconds"):
        sx.red_noise([1], 6, ["0h", "3h"])
    sx.red_noise([1], 6 * 3600, ["0h", "3h"])
