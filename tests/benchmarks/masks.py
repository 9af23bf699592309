"""The spectrum of masked fields at 0.25°: the first, and further ones under the same mask."""

import time

import sphxr as sx

grid, bins = sx.Grid.regular(0.25), range(2, 720, 4)
land = sx.gaussian_field(sx.PowerLaw(3, shift=4), grid=grid, seed=0).compute()
fields = sx.gaussian_field(sx.PowerLaw(3), grid=grid, samples=5, seed=1).compute()
whole = fields.sphere.power_spectrum(bins=bins)
fields = fields.where(land < land.quantile(0.7))

for name, chosen in {"first field": [0], "further fields": [1, 2, 3, 4]}.items():
    start = time.perf_counter()
    found = fields[chosen].sphere.power_spectrum(missing="skip", bins=bins)
    each = (time.perf_counter() - start) / len(chosen)
    assert abs((found / whole[chosen]).median() - 1) < 0.02
    print(f"{name}: {each:.2f} s each")
