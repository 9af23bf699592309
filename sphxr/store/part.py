"""One call's data on its way into a store: the steps that all modes share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sphxr.store import recipe, schedule
from sphxr.store.arrays import StoredArray
from sphxr.store.blocks import Block, OtherValues, check_block, cut, split_written, write_block
from sphxr.store.progress import progress_bar
from sphxr.store.stores import Store
from sphxr.store.variables import Plain


class Part:
    """Variables that go into `arrays`, from `start` along `dim`."""

    def __init__(
        self,
        store: Store,
        variables: dict[str, Plain],
        attrs: dict[str, Any],
        arrays: dict[str, StoredArray],
        progress: bool | None,
        dim: str | None = None,
        start: int = 0,
    ) -> None:
        self.store = store
        self.variables = variables
        self.arrays = arrays
        self.progress = progress
        self.labels: list[Block] = []
        self.blocks: list[Block] = []
        for name, variable in variables.items():
            blocks = self.labels if variable.is_coord else self.blocks
            blocks += cut(arrays[name], variable.data, dim, start)
        self.recipe = recipe.describe(variables, attrs, arrays)
        self.recipe.update(append_dim=dim, start=start)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the only writer of the arrays."""
        self.store.claim(self.arrays)
        try:
            yield
        except BaseException:
            with suppress(Exception):  # the store may be why we are here
                self.store.release(self.arrays)
            raise
        self.store.release(self.arrays)

    def write_labels(self, resuming: bool) -> None:
        """Write the coordinates, or those that an earlier attempt has not left."""
        labels = split_written(self.store, self.labels)[1] if resuming else self.labels
        schedule.run(labels, partial(write_block, self.store), "sphxr-write")

    def write(self, blocks: Sequence[Block]) -> None:
        """Compute and write blocks of the data."""
        total = _nbytes(self.blocks)
        with progress_bar(self.progress, "Writing", total, total - _nbytes(blocks)) as tick:
            schedule.run(blocks, partial(write_block, self.store), "sphxr-write", tick)
        lazy = [block for block in blocks if block.position is not None]
        if split_written(self.store, lazy[-1:])[1]:
            raise ValueError(
                f"the workers wrote to their own copies of {self.store}; with several "
                "processes, use a path or URL that all of them reach"
            )

    def check(self, blocks: Sequence[Block]) -> None:
        """Raise OtherValues unless the store holds these blocks."""
        shown = self.progress if _nbytes(blocks) > 2**26 else False
        with progress_bar(shown, "Checking", _nbytes(blocks)) as tick:
            schedule.run(blocks, partial(check_block, self.store), "sphxr-check", tick)

    def left_to_write(self, stored: dict[str, Any], finished: bool = False) -> list[Block]:
        """Return the blocks that the call with the recipe `stored` did not write.

        Raises OtherRecipe if that call was not this one. Nothing is changed.
        """
        recipe.compare(stored, self.recipe)
        try:
            self.check(split_written(self.store, self.labels)[0])
        except OtherValues as error:
            (name,) = error.args
            raise recipe.OtherRecipe(f"{recipe.meaning(name)} (other values of {name})") from None

        # A chunk shared with earlier data is there whether or not this part reached it.
        unknown = [] if finished else [b for b in self.blocks if b.place.is_shared]
        written, missing = split_written(
            self.store, [b for b in self.blocks if finished or not b.place.is_shared]
        )
        unproven = recipe.unproven(stored, self.recipe)
        doubtful = [block for block in written if block.place.array.name in unproven]
        for name, variable in self.variables.items():
            if name not in unproven and recipe.reads_files(variable):
                doubtful += [block for block in written if block.place.array.name == name][:1]
        try:
            self.check(doubtful)
        except OtherValues as error:
            raise recipe.OtherRecipe(
                f"input, or in a step or setting after it (the values of {error.args[0]!r} "
                "are not those already written)"
            ) from None
        return unknown + missing


def _nbytes(blocks: Sequence[Block]) -> int:
    return sum(block.place.nbytes for block in blocks)
