"""One call's data on its way into a group: the steps that all modes share."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

from sphxr.lazy.progress import progress_bar
from sphxr.store import recipe, schedule
from sphxr.store.blocks import (
    Block,
    OtherValues,
    Place,
    bind,
    check_block,
    cut,
    split_written,
    write_block,
)
from sphxr.store.encoding import Draft
from sphxr.store.group import DOCUMENTS, Group
from sphxr.store.stores import Store

# By how much of their largest value equal chunks may differ, in double and in single precision.
_ROUNDING = 1e-12, 1e-6
# Another release may transform by another engine, and a derivative magnifies the difference.
_ROUNDING_BETWEEN_RELEASES = 1e-8, 1e-5


class Writer:
    """Writes what the recipe `made` lists of a draft, into the `stored` arrays or new ones.

    Its `id` has to stand in the group's record, so that a task left over from a failed call
    cannot write into a later call's result.
    """

    def __init__(
        self,
        group: Group,
        draft: Draft,
        made: dict[str, Any],
        progress: bool | None,
        stored: dict[str, Any],
    ) -> None:
        self.group, self.draft, self.recipe, self.progress = group, draft, made, progress
        self.id = uuid.uuid4().hex
        record_key = group.key(DOCUMENTS[group.zarr_format][-1])
        self.check_claim = partial(_check_claim, group.store, record_key, self.id)
        self.labels: list[Block] = []
        self.blocks: list[Block] = []
        self.shapes = {}
        for name in (*made["coords"], *made["variables"]):
            sizes = draft.dataset.variables[name].sizes
            starts = {dim: made["start"] if dim == made["append_dim"] else 0 for dim in sizes}
            self.shapes[name] = shape = tuple(starts[dim] + sizes[dim] for dim in sizes)
            metadata = stored.get(name, draft.arrays[name]).metadata.update_shape(shape)
            array = bind(metadata, group.store.root / group.key(name))
            blocks = self.labels if name in made["coords"] else self.blocks
            blocks += cut(array, group.key(name), draft.values[name], starts)

    def discard(self, blocks: Sequence[Block]) -> None:
        """Delete what is in the blocks' places, so that it cannot pass for written."""
        keys = [block.place.key for block in blocks if not block.place.is_shared]
        for key, size in zip(keys, self.group.store.sizes(keys), strict=True):
            if size or self.group.store.is_folder:  # where a file can be empty
                self.group.store.delete(key)

    def write(self, blocks: Sequence[Block]) -> None:
        """Compute and write blocks of the data."""
        store, total = self.group.store, _nbytes(self.blocks)
        with progress_bar(self.progress, "Writing", total, total - _nbytes(blocks)) as tick:
            job = partial(_write, self.check_claim)
            schedule.run(blocks, job, tick, partial(_is_written, store))
        self.check_claim()
        lazy = [block.place.key for block in blocks if block.source is not None]
        if not all(store.sizes(lazy[-1:])):
            raise ValueError(
                f"the workers wrote to their own copies of {self.group}; with several "
                "processes, use a path or URL that all of them reach"
            )

    def check(self, blocks: Sequence[Block], rounding: tuple[float, float] = _ROUNDING) -> None:
        """Raise OtherValues unless the store holds these blocks."""
        shown = self.progress if _nbytes(blocks) > 2**26 else False
        with progress_bar(shown, "Checking", _nbytes(blocks)) as tick:
            schedule.run(blocks, partial(check_block, rounding), tick)

    def left_to_write(
        self, stored: dict[str, Any], finished: bool = False
    ) -> tuple[list[Block], list[Block]]:
        """Return the labels and the data that the call with the recipe `stored` did not write.

        Raises OtherRecipe if what it wrote is not what this one would. Nothing is changed.
        """
        written, labels = split_written(self.group.store, self.labels)
        try:
            self.check(written)
        except OtherValues as error:
            (name,) = error.args
            raise recipe.OtherRecipe(f"{recipe.meaning(name)} (other values of {name})") from None

        # A chunk shared with earlier data is there whether or not that call reached it.
        unknown = [] if finished else [b for b in self.blocks if b.place.is_shared]
        known = [b for b in self.blocks if finished or not b.place.is_shared]
        written, missing = split_written(self.group.store, known)
        # Equal names do not prove equal values either, as a task may read a file or a setting.
        renamed = recipe.renamed(stored, self.recipe)
        latest = {block.place.array.basename: block for block in written}
        doubtful = [block for block in written if block.place.array.basename in renamed]
        doubtful += [block for name, block in latest.items() if name not in renamed]
        same_release = recipe.of_one_release(stored, self.recipe)
        try:
            self.check(doubtful, _ROUNDING if same_release else _ROUNDING_BETWEEN_RELEASES)
        except OtherValues as error:
            raise recipe.OtherRecipe(
                f"input, or in a step or setting after it (the values of {error.args[0]!r} "
                "are not those already written)"
            ) from None
        return labels, unknown + missing


def _check_claim(store: Store, key: str, writer: str) -> None:
    if store.rewritable and writer.encode() not in (store.read(key) or b""):
        raise OSError(
            f"{store.name!r} is no longer open to this call: it was removed, another call has "
            "started to write to it, or this worker does not see the same storage as the client"
        )


def _write(check_claim: Any, place: Place, values: Any) -> None:
    check_claim()
    write_block(place, values)


def _is_written(store: Store, place: Place) -> bool:
    return not place.is_shared and all(store.sizes([place.key]))


def _nbytes(blocks: Sequence[Block]) -> int:
    return sum(block.nbytes for block in blocks)
