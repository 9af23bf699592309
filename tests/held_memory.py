"""Counting the bytes that a local Dask scheduler holds."""

import dask
import numpy as np
from dask.callbacks import Callback


def peak_bytes(compute, threads):
    """The most that the scheduler holds after any task. An array held twice counts once."""
    sizes, arrays = [], {}

    def count(key, result, graph, state, worker):
        arrays[key] = {id(array): array.nbytes for array in _arrays(result)}
        held = {}
        for each in state["cache"]:
            held.update(arrays.get(each, ()))
        sizes.append(sum(held.values()))

    with dask.config.set(scheduler="threads", num_workers=threads), Callback(posttask=count):
        compute()
    return max(sizes)


def _arrays(value):
    if isinstance(value, dict):  # the partial sums of a reduction
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [array for item in value for array in _arrays(item)]
    return [value] if isinstance(value, np.ndarray) else []
