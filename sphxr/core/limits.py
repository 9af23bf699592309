"""Size limits, checked before anything large is allocated."""

from __future__ import annotations

from sphxr.core import checks

MAX_DEGREE = 21_600
MAX_FIELD_BYTES = 8 * 2**30
MAX_TASKS = 1_000_000
MAX_MEMBERS = 10_000_000
MAX_STEP = 2**32 - 1  # a word of the random stream's counter
MAX_SUBSTEPS = 10**9
MAX_JUMPS = 10**9
MAX_JUMP_WORK = 10**12
MAX_COUPLED = 8192  # real numbers in a state that is solved with dense matrices, of 512 MiB each

# Default size of a Dask block of maps or (l, m) arrays. The allocator reuses blocks
# this small, where larger ones come as fresh pages from the operating system.
BLOCK_BYTES = 16 * 2**20


def degree(value: object, name: str = "lmax") -> int:
    """Return a maximum degree as an int."""
    lmax = checks.integer(name, value)
    if lmax > MAX_DEGREE:
        raise ValueError(f"{name}={lmax:,} is past the limit of {MAX_DEGREE:,} for the degree")
    return lmax


def field_size(values: int, what: str) -> None:
    """Refuse a single field of more float64 `values` than fit the limit."""
    if 8 * values > MAX_FIELD_BYTES:
        size = f"{8 * values / 2**30:,.1f} GiB" if values < 2**57 else "over a billion GiB"
        raise ValueError(
            f"{what} would take {size} for one field, past the limit of "
            f"{MAX_FIELD_BYTES // 2**30} GiB; lower the resolution"
        )


def task_count(tasks: int) -> None:
    """Refuse a graph with more blocks than a scheduler can hold."""
    if tasks > MAX_TASKS:
        raise ValueError(
            f"this would be {tasks:,} tasks, past the limit of {MAX_TASKS:,} for one graph; "
            "use larger chunks, or split the run with samples=range(...) or along time"
        )


def member_count(members: int) -> None:
    """Refuse an ensemble whose labels and keys alone would be a burden."""
    if members > MAX_MEMBERS:
        raise ValueError(
            f"{members:,} members are past the limit of {MAX_MEMBERS:,} for one call; "
            "make the ensemble in parts, with samples=range(...)"
        )


def substep_count(substeps: float, name: str) -> None:
    """Refuse a dt that would never finish."""
    if substeps > MAX_SUBSTEPS:
        raise ValueError(
            f"{name} makes {substeps:.3g} substeps between two times, past the limit of "
            f"{MAX_SUBSTEPS:.0e}; use a larger one (with timedeltas or dates, a number is seconds)"
        )


def jump_count(jumps: float, work_each: int) -> None:
    """Refuse more expected jumps in one member than would finish within some minutes."""
    most = min(MAX_JUMPS, MAX_JUMP_WORK / work_each)
    if jumps > most:
        raise ValueError(
            f"this rate makes about {jumps:.3g} jumps in each member, past the limit of "
            f"{most:.3g} at this lmax; lower the rate (with timedeltas or dates it is per "
            "second), or use Wiener noise, which so many jumps resemble"
        )
