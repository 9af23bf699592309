"""The times of a `Forcing`, under whatever names its field has them."""

from __future__ import annotations

import dataclasses

from sphxr.core import checks
from sphxr.labels.valid_time import at_one_time, over_time, valid_time
from sphxr.noise import Forcing
from sphxr.noise.base import Term
from sphxr.noise.scaled import scale_of, scaled, unscaled


def in_time(term: Term) -> Term:
    """Return a term whose field, if it has one, is steady or runs along the dim `time`."""
    if not isinstance(forcing := unscaled(term), Forcing):
        return term
    field = over_time(forcing.field)
    if field.sizes.get("time", 1) == 1:
        field = at_one_time(forcing.field)
    if (times := valid_time(field)) is not None and (dims := set(times.dims) - {"time"}):
        checks.warn(
            f"the forcing's times in {times.name!r} are not one series, so each position along "
            f"{min(map(str, dims))!r} drives a run of its own; select one"
        )
    if field.dims == forcing.field.dims and "time" not in field.dims:
        return term
    return scaled(dataclasses.replace(forcing, field=field), *scale_of(term))
