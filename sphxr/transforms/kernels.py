"""Compiled loops: steps between transforms, and the recurrences behind `harmonics_at`.

The harmonics are built from the circle up, one dimension at a time. The polar factor
P(l, k) = N·sin^k θ·C_(l-k)^(k+(n-1)/2)(cos θ) climbs in l for all k at once. The three-term
recurrence is written for differences and in 1 - |cos θ| (Reinsch's form), since the usual one
loses l² roundings near the poles. sin^k θ underflows long before P stops mattering, so each k
carries an exponent of its own.
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.compiled.jit import inline, kernel

_U = np.uint64  # an unsigned index needs no wraparound
_BIG = 2.0**500
_SMALL = 2.0**-500
# A step multiplies P by less than 1e3, so it cannot overflow between two rescalings.
_RESCALE_EVERY = 8


@kernel(fastmath={"reassoc", "contract"})
def add_squares(sums: np.ndarray, modes: np.ndarray, offsets: np.ndarray) -> None:
    """Add the squares of packed `modes` to the `sums` of their degrees, in double precision."""
    for field in range(len(modes)):
        for degree in range(offsets.size - 1):
            total, values = 0.0, modes[field, offsets[degree] : offsets[degree + 1]]
            for i in range(values.size):
                total += np.float64(values[i]) * np.float64(values[i])
            sums[field, degree] += total


@kernel
def add_gradient(
    out: np.ndarray, modes: np.ndarray, factors: np.ndarray, is_turned: bool, links: np.ndarray
) -> None:
    """Add cos(lat) ∇ of packed `modes`, times `factors` by degree, to `out` (east and north, size).

    If it `is_turned`, add cos(lat) k × ∇. `out` and `links` have one degree more.
    """
    along, across, sign = (out[1], out[0], -1) if is_turned else (out[0], out[1], 1)
    for l, factor in enumerate(factors):
        first, above, below = l * l, (l + 1) ** 2 + 1, (l - 1) ** 2
        up, down = -sign * l * factor, sign * (l + 1) * factor
        for k in range(2 * l + 1):
            along[_U(first + 2 * l - k)] += (l - k) * factor * modes[_U(first + k)]
        for k in range(2 * l + 1):
            across[_U(above + k)] += up * links[_U(above + k)] * modes[_U(first + k)]
        for k in range(1, 2 * l):
            across[_U(below + k - 1)] += down * links[_U(first + k)] * modes[_U(first + k)]


@kernel
def convergence(out: np.ndarray, parts: np.ndarray, is_turned: bool, links: np.ndarray) -> None:
    """Fill `out` by the transpose of `add_gradient`, from a vector's `parts` over cos(lat).

    By parts, that is minus its divergence, or if it `is_turned` minus its curl.
    """
    along, across, sign = (parts[1], parts[0], -1) if is_turned else (parts[0], parts[1], 1)
    for l in range(round(math.sqrt(out.size))):
        first, above, below = l * l, (l + 1) ** 2 + 1, (l - 1) ** 2
        for k in range(2 * l + 1):
            up = sign * l * links[_U(above + k)] * across[_U(above + k)]
            out[_U(first + k)] = (l - k) * along[_U(first + 2 * l - k)] - up
        for k in range(1, 2 * l):
            out[_U(first + k)] += sign * (l + 1) * links[_U(first + k)] * across[_U(below + k - 1)]


@kernel
def fluxes(fields: np.ndarray, energy: np.ndarray, weights: np.ndarray) -> None:
    """Turn maps of u, v, a, b into a u, a v, b u, b v, and make (u² + v²)/2, with row `weights`."""
    for row, weight in enumerate(weights):
        first, second, third, last = fields[0, row], fields[1, row], fields[2, row], fields[3, row]
        for i in range(first.size):
            u, v, a, b = first[i], second[i], weight * third[i], weight * last[i]
            first[i], second[i], third[i], last[i] = a * u, a * v, b * u, b * v
            energy[row, i] = (u * u + v * v) * (weight / 2)


@kernel
def cross(out: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> None:
    """Fill `out` with the cross products of vectors (n, 2, lat, lon), times `weights` by row."""
    for field in range(len(out)):
        for row in range(out.shape[1]):
            a, b = first[field, 0, row], first[field, 1, row]
            c, d = second[field, 0, row], second[field, 1, row]
            target, weight = out[field, row], weights[row]
            for i in range(target.size):
                target[i] = (a[i] * d[i] - b[i] * c[i]) * weight


@kernel
def fill_harmonics(points: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """Write the packed harmonics at each of `points` into the rows of `out`."""
    dimension, lmax = offsets.shape[0], offsets.shape[1] - 2
    inverse_roots = 1 / np.sqrt(np.arange(1.0, 2 * lmax + dimension + 2))
    falling_roots = inverse_roots[: lmax + 1][::-1].copy()
    state = np.empty((4, lmax + 1))
    below = np.empty((2, offsets[max(dimension - 2, 0), -1]))
    for index in range(len(points)):
        x = points[index]
        radius = math.hypot(x[0], x[1])
        _circle(x[0], x[1], radius, lmax, out[index] if dimension == 1 else below[1])
        for n in range(2, dimension + 1):
            inner, radius = radius, math.hypot(radius, x[n])
            sine, cosine = (inner / radius, x[n] / radius) if radius != 0 else (0.0, 1.0)
            target = out[index] if n == dimension else below[n % 2]
            lower = below[(n - 1) % 2]
            _lift(n, sine, cosine, lower, offsets, inverse_roots, falling_roots, state, target)


@kernel
def _circle(x: float, y: float, radius: float, lmax: int, out: np.ndarray) -> None:
    cosine, sine = (x / radius, y / radius) if radius != 0 else (1.0, 0.0)
    out[0] = 1 / math.sqrt(2 * math.pi)
    even, odd = 1 / math.sqrt(math.pi), 0.0
    for l in range(1, lmax + 1):
        even, odd = even * cosine - odd * sine, odd * cosine + even * sine
        out[2 * l - 1] = even
        out[2 * l] = odd


@kernel
def _lift(
    n: int,
    sine: float,
    cosine: float,
    lower: np.ndarray,
    offsets: np.ndarray,
    inverse_roots: np.ndarray,
    falling_roots: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    """Turn the harmonics of S^(n-1) at ξ into those of S^n at (sine·ξ, cosine)."""
    lmax = offsets.shape[1] - 2
    value, difference, exponent, live = state[0], state[1], state[2], state[3]
    sine = 0.0 if sine < 1e-100 else sine
    gap = sine * sine / (1 + abs(cosine))
    sign = -1.0 if cosine < 0 else 1.0
    sectoral = math.exp((math.lgamma((n + 1) / 2) - math.lgamma(n / 2)) / 2) / math.pi**0.25
    underflows = 0.0
    for l in range(lmax + 1):
        if l > 0:
            roots = falling_roots[lmax + 1 - l :], inverse_roots[l + n - 3 :]
            _climb(l, n, gap, sign, roots[0], roots[1], value, difference)
            sectoral *= sine * math.sqrt((2 * l + n - 1) / (2 * l + n - 2))
            if sectoral < _SMALL:
                sectoral *= _BIG
                underflows += 1
        value[l], difference[l], exponent[l] = sectoral, 0.0, underflows
        live[l] = underflows == 0
        if underflows and l % _RESCALE_EVERY == 0:
            _rescale(l, value, difference, exponent, live)
        row = out[offsets[n - 1, l] :]
        if n == 2:
            _times_circle(l, value, live, lower, row)
        else:
            _times_sphere(l, value, live, lower, offsets[n - 2], row)


@inline
def _climb(
    l: int,
    n: int,
    gap: float,
    sign: float,
    falling: np.ndarray,
    rising: np.ndarray,
    value: np.ndarray,
    difference: np.ndarray,
) -> None:
    """Step P(l - 1, k) to P(l, k). The roots are 1/√(l - k) and 1/√(l + k + n - 2)."""
    common = sign * math.sqrt((2 * l + n - 1) / (2 * l + n - 3))
    pull = (2 * l + n - 3) * gap
    for k in range(l):
        factor = common * falling[k] * rising[k]
        order = np.float64(np.int32(k))  # only 32-bit integers convert in vector registers
        change = factor * ((l - 1 - order) * difference[k] - pull * value[k])
        value[k] = factor * (l + n - 2 + order) * value[k] + change
        difference[k] = change


@inline
def _rescale(
    l: int, value: np.ndarray, difference: np.ndarray, exponent: np.ndarray, live: np.ndarray
) -> None:
    for k in range(l):
        if exponent[k] and abs(value[k]) > 1:
            value[k] *= _SMALL
            difference[k] *= _SMALL
            exponent[k] -= 1
            live[k] = exponent[k] == 0


@inline
def _times_circle(
    l: int, value: np.ndarray, live: np.ndarray, circle: np.ndarray, row: np.ndarray
) -> None:
    row[l] = value[0] * circle[0]
    for k in range(1, l + 1):
        polar = value[k] * live[k]
        row[_U(l + k)] = polar * circle[_U(2 * k - 1)]
        row[_U(l - k)] = polar * circle[_U(2 * k)]


@inline
def _times_sphere(
    l: int,
    value: np.ndarray,
    live: np.ndarray,
    lower: np.ndarray,
    starts: np.ndarray,
    row: np.ndarray,
) -> None:
    for k in range(l + 1):
        polar = value[k] * live[k]
        for m in range(_U(starts[k]), _U(starts[k + 1])):
            row[m] = polar * lower[m]
