"""Time axes of every kind."""

import datetime as dt

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sphxr as sx

DAY = np.timedelta64(1, "D")
NOISE = sx.Wiener([1e-5, 1e-5])
HEAT = sx.Heat(2e-6)
START = sx.gaussian_field([1, 1], seed=0).compute()
SECONDS = 86400 * np.array([1, 2, 4])


def run(times, time=None, noise=NOISE, **options):
    start = START if time is None else START.assign_coords(time=time)
    return start.sphere.evolve(HEAT, times, noise=noise, seed=1, **options)


def days360(*days):
    return [cftime.Datetime360Day(1, 2, 28) + dt.timedelta(day) for day in days]


DATES = np.array(["2000-02-29", "2000-03-01", "2000-03-03"], "datetime64[D]")
EVE = np.datetime64("2000-02-28", "ns")


@pytest.mark.parametrize(
    ("times", "options", "labels"),
    [
        (list(SECONDS + 5.0), {"time": 5}, SECONDS + 5),
        (SECONDS - 7, {"start": -7, "time": 3}, SECONDS - 7),
        (SECONDS, {"time": EVE}, SECONDS),
        (SECONDS, {"time": "DJF"}, SECONDS),
        (DAY * np.array([1, 2, 4]), {"time": 197901}, DAY * np.array([1, 2, 4])),
        (DAY * np.array([2, 3, 5]), {"time": DAY}, DAY * np.array([2, 3, 5])),
        (DAY * np.array([1, 2, 4]), {"time": DAY, "start": 0}, DAY * np.array([1, 2, 4])),
        ([dt.timedelta(days) for days in (1, 2, 4)], {}, DAY * np.array([1, 2, 4])),
        (pd.to_timedelta([1, 2, 4], "D"), {"time": EVE}, DATES),
        (DAY * np.array([1, 2, 4]), {"start": "2000-02-28"}, DATES),
        (DAY * np.array([2, 3, 5]), {"time": EVE - DAY, "start": DAY}, DATES),
        (DATES, {"time": EVE}, DATES),
        (["1D", "1 day 24h", "5760min"], {}, DAY * np.array([1, 2, 4])),
        (["0.5D", pd.Timedelta("36h"), "84h"], {"start": "-12h"}, np.array([12, 36, 84], "m8[h]")),
        (pd.Index(["1D", "2D", "4D"]), {"time": days360(0)[0]}, days360(1, 2, 4)),
        (DATES, {"start": "2000-02-28T05:30+05:30"}, DATES),
        (days360(1, 2, 4), {"start": "0001-02-27 22:00-0200"}, days360(1, 2, 4)),
        (days360(1, 2, 4), {"start": "0001-02-28T00:00:00.000Z"}, days360(1, 2, 4)),
        (DATES.astype(str), {"start": dt.date(2000, 2, 28)}, DATES),
        (pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Asia/Tokyo"), {"time": EVE}, DATES),
        (days360(1, 2, 4), {"time": days360(0)[0]}, days360(1, 2, 4)),
        (DAY * np.array([1, 2, 4]), {"time": days360(0)[0]}, days360(1, 2, 4)),
        (xr.CFTimeIndex(days360(1, 2, 4)), {"start": "0001-02-28"}, days360(1, 2, 4)),
        (["0001-02-29", "0001-02-30", "0001-03-02"], {"time": days360(0)[0]}, days360(1, 2, 4)),
    ],
)
def test_every_kind_of_time_is_seconds(times, options, labels):
    found = run(times, **options)
    np.testing.assert_array_equal(found.values, run(SECONDS).values)
    np.testing.assert_array_equal(found.time.values, labels)
    assert list(found.noise_step) == [1, 2, 3]


def test_dates_start_at_the_first_by_default():
    found = run(DATES)
    np.testing.assert_array_equal(found[0], START)
    np.testing.assert_array_equal(found.values, run([0, 86400, 3 * 86400]).values)
    assert list(found.noise_step) == [0, 1, 2]


def test_centuries_do_not_overflow_nanoseconds():
    found = START.assign_coords(time=EVE).sphere.evolve(sx.Heat(1e-11), DAY * np.array([365_000]))
    assert found.time.dt.year == 2999
    np.testing.assert_allclose(found[0, 1], START[1] * np.exp(-2e-11 * 365_000 * 86400))


@pytest.mark.parametrize("time", [2.5, DAY, EVE, days360(0)[0], run([1, 2]).time[1]])
@pytest.mark.filterwarnings("ignore:the run has no date to start from")
def test_a_scalar_gives_a_scalar_time(time):
    found = run(time)
    assert found.dims == ("l", "m")
    assert found.time.ndim == found.noise_step.ndim == 0
    xr.testing.assert_identical(found, run([time]).isel(time=0))


@pytest.mark.parametrize("eve", [EVE, days360(0)[0]])
@pytest.mark.parametrize("dated", [False, True])
def test_onsets_and_dt_take_the_same_kinds_and_survive_a_restart(eve, dated):
    options = {"method": "backward-euler", "dt": pd.Timedelta("7h")}
    onset = run(np.timedelta64(60, "h"), eve).time if dated else np.timedelta64(60, "h")
    noise = sx.Wiener([1, 1], onset=onset)
    found = run(DAY * np.array([1, 2, 4]), eve, noise, **options)
    plain = run(SECONDS, None, sx.Wiener([1, 1], onset=216_000), method="backward-euler", dt=25_200)
    np.testing.assert_array_equal(found.values, plain.values)
    rest = found[1].sphere.evolve(HEAT, found.time[2:], noise=noise, seed=1, **options)
    xr.testing.assert_identical(rest, found[2:])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 3, 2], {}, r"must increase, but times\[2\] = 2.0 follows 3.0"),
        ([1, 1], {}, "must increase"),
        (np.array([2, 1], "uint8"), {}, "must increase"),
        ([1, np.nan], {}, r"times\[1\] is nan"),
        ([1, np.inf], {}, "must be finite"),
        ([EVE, np.datetime64("NaT", "ns")], {}, "NaT"),
        (np.ma.masked_equal([1, 2], 2), {}, "masked"),
        ([], {}, "1-D"),
        ([[1, 2]], {}, "1-D"),
        (None, {}, "numbers, timedeltas or dates"),
        ("soon", {}, "numbers, timedeltas or dates"),
        ("10", {}, "numbers, timedeltas or dates"),
        ("10", {"time": days360(0)[0]}, "numbers, timedeltas or dates"),
        ("1M", {}, "like '6h'"),
        ("1,5h", {}, "like '6h'"),
        ("2000-02-30", {}, "Day out of range"),
        ("0001-03-01 5pm", {"time": days360(0)[0]}, "is not a date"),
        (["1D", "2000-01-01"], {}, "of one kind"),
        (1j, {}, "numbers, timedeltas or dates"),
        ([1, DAY], {}, "of one kind"),
        ([EVE, days360(0)[0]], {}, "of one kind"),
        ([-1, 1], {}, "before the start 0.0"),
        ([1, 2], {"time": 197901}, "the input's own time; pass start="),
        (DATES, {"start": "2001-01-01"}, "before the start 2001-01-01"),
        ([1, 2], {"start": np.nan}, "start must be one finite time"),
        ([1, 2], {"start": EVE}, "dates and numbers"),
        (DATES, {"start": 3}, "numbers and dates"),
        (days360(1), {"time": cftime.DatetimeNoLeap(1, 1, 1)}, "noleap calendar and"),
        (np.timedelta64(1, "Y"), {}, "no fixed length"),
        ([1, 2], {"noise": sx.Wiener([1, 1], onset=DAY)}, "onset and the times"),
        ([1, 2], {"method": "backward-euler", "dt": DAY}, "dt is a timedelta"),
        ([1, 2], {"method": "backward-euler", "dt": 0}, "dt must be positive"),
        ([1, 2], {"method": "backward-euler", "dt": 1e-30}, "substeps"),
    ],
)
def test_bad_times_are_refused_at_the_call(times, options, message, no_compute):
    with no_compute(), pytest.raises((TypeError, ValueError), match=message):
        run(times, **options)


def test_a_timedelta_timescale_needs_a_unit_of_time():
    with pytest.raises(TypeError, match="plain numbers"):
        START.sphere.evolve(sx.Relaxation(DAY), [1, 2])
    with pytest.raises(TypeError, match="plain numbers"):
        sx.red_noise([1, 1], lambda l: DAY / (l + 1), [1, 2])


def test_text_is_a_timedelta_wherever_one_is_taken():
    def results(hours):
        equation, times = sx.Relaxation(hours(6)), [hours(3), hours(9)]
        options = {"noise": sx.Wiener([1, 1], onset=hours(4)), "method": "backward-euler"}
        return [
            START.sphere.evolve(equation, times, dt=hours(1), start=hours(1), seed=0, **options),
            sx.red_noise([1, 1], [hours(6), hours(2)], times, seed=0),
            sx.moments(equation, times, lmax=1, dt=hours(1), lag=hours(2), **options),
        ]

    for found, expected in zip(
        results("{}h".format), results(lambda n: np.timedelta64(n, "h")), strict=True
    ):
        xr.testing.assert_identical(found, expected)


def test_a_time_axis_keeps_the_attributes_that_stay_true():
    attrs = {"units": "days since 1890-01-01", "calendar": "noleap", "long_name": "time"}
    axis = xr.DataArray([0, 30], dims="time", attrs=attrs | {"bounds": "time_bnds"})
    assert run(axis).time.attrs == sx.red_noise([1], 5, axis).time.attrs == attrs
    leads = xr.DataArray([DAY], dims="time", attrs={"long_name": "lead time"})
    assert run(leads).time.attrs == leads.attrs
    assert run(leads, EVE).time.attrs == {}


@pytest.mark.parametrize("eve", [EVE, days360(0)[0]])
def test_a_path_over_timedeltas_drives_a_dated_field(eve):
    times, options = ["1D", "2D"], {"method": "backward-euler"}
    path = NOISE.path(times, 1, seed=1)
    xr.testing.assert_allclose(run(times, eve, path, **options), run(times, eve, **options))
    with pytest.raises(ValueError, match="no value at the start"):
        run(times, eve, NOISE.path(times, 1, start="1h"), **options)
