"""Finding a trend or a cycle in the large scales of a standardised series.

Either is reported if red noise would seldom produce it, and it holds enough of the
variance to matter. `series` is (member, time, coefficient), scaled so that a mean square
summed over coefficients is a share of the whole field's variance.
"""

from __future__ import annotations

import numpy as np

from sphxr.core import Floats, checks

_FALSE_ALARM = 1e-3
_SHARE = 0.02


def warn(series: Floats, elapsed: Floats, is_timed: bool, slow: float) -> None:
    """Warn of what the model would distort. `slow` is the share with too long a memory."""
    if trend := trend_share(series, elapsed):
        checks.warn(
            f"the series has a trend, with at least {trend:.0%} of its variance, which the "
            "emulator would turn into slow noise; pass predictors= that explain it"
        )
    share, period = cycle(series, elapsed, trend > 0)
    if share:
        length = f"{period:.3g}"
        if is_timed:
            length = f"{period / 3600:.3g} hours" if period < 2e5 else f"{period / 86400:.4g} days"
        checks.warn(
            f"the series has a cycle with a period of about {length} and some {share:.0%} of "
            "its variance, which the emulator would turn into noise; pass seasonal=True for the "
            "annual cycle, and the sine and cosine of any other as predictors="
        )
    if slow > 0.25 and not (trend or share):
        checks.warn(
            f"{slow:.0%} of the variance changes too slowly for this record to give its timescale; "
            "pass predictors= for any trend or cycle, or fit a longer series"
        )


def trend_share(series: Floats, elapsed: Floats) -> float:
    """Return the share of the variance in a linear trend, or 0 if there is none to report."""
    members, count, _ = series.shape
    ramp = elapsed - elapsed.mean()
    ramp /= np.linalg.norm(ramp)
    slopes = ramp @ series.mean(axis=0)
    rest = series - np.outer(ramp, slopes)
    left = np.sum(rest**2, axis=(0, 1)) + 1e-200
    lagged = np.sum(rest[:, 1:] * rest[:, :-1], axis=(0, 1))
    # Chance and the removal of a line both lower a correlation, which overstates the evidence.
    rho = np.maximum(lagged / left, lagged.sum() / left.sum())
    rho = np.clip(rho + (2 + 4 * rho) / (members * count), 0, np.exp(-4 / count))
    t_squared = members**2 * (count - 2) * (1 - rho) / (1 + rho) * slopes**2 / left
    shares = slopes**2 / count
    # Red noise, ten or more decorrelation times long, passes this about once in a hundred.
    significant = (t_squared > 20 + 400 / count) & (shares > _SHARE / 4)
    return float(shares.sum()) if significant.any() and shares.sum() > _SHARE else 0.0


def cycle(series: Floats, elapsed: Floats, has_trend: bool = False) -> tuple[float, float]:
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
    # The taper keeps a trend or a cycle from leaking beyond two frequencies on each side.
    taper = 2 * np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    amplitudes = np.fft.rfft(even * taper[:, None], axis=1)[:, 1:]
    power = np.sum(np.abs(amplitudes) ** 2, axis=(0, 2)) * 2 / (members * count**2)
    harmonic = np.arange(1, power.size + 1)
    rho = np.sum(even[:, 1:] * even[:, :-1]) / (np.sum(even**2) + 1e-300)
    rho = np.clip(rho + (1 + 3 * rho) / count, 0, 1)
    whitening = 1 + rho**2 - 2 * rho * np.cos(2 * np.pi * harmonic / length)
    white = power * whitening
    around = np.lib.stride_tricks.sliding_window_view(np.pad(white, 7, constant_values=np.nan), 15)
    background = np.nanmedian(np.delete(around, range(5, 10), axis=1), axis=1)
    freedom = members * _independent(amplitudes[:, abs(harmonic - 1 - white.argmax()) > 2])
    threshold = max(3.0, fdtri(freedom, 4 * freedom, 1 - _FALSE_ALARM / white.size))
    excess = np.where(white > threshold * background, (white - background) / whitening, 0)
    excess[-1] /= 2 - length % 2  # the Nyquist frequency has no mirror image
    if has_trend:  # which looks like one long wave
        excess[:2] = 0
    peak = int(excess.argmax())
    if excess[peak] <= _SHARE:
        return 0.0, 0.0
    return min(float(excess[peak]), 1.0), float(elapsed[-1] / slots[-1] * length / harmonic[peak])


def _independent(amplitudes: np.ndarray) -> float:
    """Return the effective number of coefficients: those that vary together count as one."""
    rows = amplitudes.reshape(-1, amplitudes.shape[2])
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    overlap = (rows.conj().T @ rows).real
    return max(1.0, float(np.trace(overlap) ** 2 / (np.sum(overlap**2) + 1e-300)))
