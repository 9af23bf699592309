"""Time a 0.25° map from the call to a PNG, beside xarray's pcolormesh on the same projection."""

import argparse
import io
import time

import cartopy.crs as ccrs
import matplotlib.pyplot as plt

import sphxr as sx


def seconds(draw):
    start = time.perf_counter()
    draw().figure.savefig(io.BytesIO(), format="png")
    elapsed = time.perf_counter() - start
    plt.close("all")
    return elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a 5° grid")
    resolution = 5 if parser.parse_args().quick else 0.25
    plt.switch_backend("Agg")
    field = sx.gaussian_field(sx.PowerLaw(2), grid=sx.Grid.regular(resolution), seed=0).compute()
    mesh = {"transform": ccrs.PlateCarree(), "subplot_kws": {"projection": ccrs.Robinson()}}
    first = seconds(field.sphere.plot)
    ours = min(seconds(field.sphere.plot) for _ in range(3))
    theirs = min(seconds(lambda: field.plot(figsize=(8.2, 5), **mesh)) for _ in range(3))
    print(f"{resolution}° map: {first:.2f} s the first time, then {ours:.2f} s")
    print(f"xarray and cartopy, without coastlines: {theirs:.2f} s; ratio {theirs / ours:.1f}")


if __name__ == "__main__":
    main()
