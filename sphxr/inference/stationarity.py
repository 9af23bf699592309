"""Finding a trend or a cycle in the large scales of a standardised series.

Either is reported if red noise would hardly ever produce it, and it holds enough of the
variance to matter. `series` is (member, time, coefficient), scaled so that a mean square
summed over coefficients is a share of the whole field's variance.
"""

from __future__ import annotations

import numpy as np

from sphxr.spectra.tails import Floats

_FALSE_ALARM = 1e-4
_SHARE = 0.02


def trend_share(series: Floats, elapsed: Floats) -> float:
    """Return the share of the variance in a linear trend, or 0 if there is none to report."""
    from scipy.special import stdtr

    members, count, _ = series.shape
    ramp = elapsed - elapsed.mean()
    ramp /= np.linalg.norm(ramp)
    slopes = ramp @ series.mean(axis=0)
    rest = series - np.outer(ramp, slopes)
    explained, left = members * slopes**2, np.sum(rest**2, axis=(0, 1)) + 1e-200
    rho = np.sum(rest[:, 1:] * rest[:, :-1], axis=(0, 1)) / left
    # Removing a line biases the correlation low, which would overstate the evidence.
    rho = np.clip(rho + (2 + 4 * rho) / count, 0, 0.999)
    freedom = np.maximum(members * count * (1 - rho) / (1 + rho) - 2, 1)
    chance = 2 * stdtr(freedom, -np.sqrt(freedom * explained / left))
    share = float(explained.sum()) / (members * count)
    return share if share > _SHARE and chance.min() * chance.size < _FALSE_ALARM else 0.0


def cycle(series: Floats, elapsed: Floats) -> tuple[float, float]:
    """Return the share of the variance in the strongest cycle and its period, or zeros."""
    from scipy.special import fdtri

    members, count, _ = series.shape
    steps = np.diff(elapsed)
    # Uneven times, such as months or a record with gaps, go to the nearest regular ones.
    slots = np.append(0, np.cumsum(np.clip(np.round(steps / np.median(steps)), 1, count)))
    length = int(slots[-1]) + 1
    if not 12 <= length <= 10 * count:
        return 0.0, 0.0
    even = np.zeros((members, length, series.shape[2]))
    even[:, slots.astype(np.intp)] = series
    amplitudes = np.fft.rfft(even, axis=1)[:, 1:]
    power = np.sum(np.abs(amplitudes) ** 2, axis=(0, 2)) * 2 / (members * count * length)
    harmonic = np.arange(1, power.size + 1)
    rho = np.sum(even[:, 1:] * even[:, :-1]) / (np.sum(even**2) + 1e-300)
    rho = np.clip(rho + (1 + 3 * rho) / count, 0, 1)
    whitening = 1 + rho**2 - 2 * rho * np.cos(2 * np.pi * harmonic / length)
    pooled = power * whitening
    # The background of a frequency is its neighbours', but for the two it may leak into.
    padded = np.pad(pooled, 6, constant_values=np.nan)
    around = np.lib.stride_tricks.sliding_window_view(padded, 13)
    background = np.nanmedian(np.delete(around, [5, 6, 7], axis=1), axis=1)
    freedom = members * _independent(np.delete(amplitudes, pooled.argmax(), axis=1))
    excess = (pooled - background) / whitening
    excess[-1] /= 2 - length % 2  # the Nyquist frequency has no mirror image
    threshold = max(3.0, fdtri(freedom, 4 * freedom, 1 - _FALSE_ALARM / pooled.size))
    excess[pooled <= threshold * background] = 0
    peak = int(excess.argmax())
    if excess[peak] <= _SHARE:
        return 0.0, 0.0
    return float(excess[peak]), float(elapsed[-1] / slots[-1] * length / harmonic[peak])


def _independent(amplitudes: np.ndarray) -> float:
    """Return the effective number of coefficients: those that vary together count as one."""
    rows = amplitudes.reshape(-1, amplitudes.shape[2])
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    overlap = (rows.conj().T @ rows).real
    return max(1.0, float(np.trace(overlap) ** 2 / (np.sum(overlap**2) + 1e-300)))
