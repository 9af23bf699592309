"""Timing contenders side by side, and choosing jobs from the command line."""

import argparse
import importlib.util
import time

import numpy as np

HAS_SHTNS = importlib.util.find_spec("shtns") is not None


def seconds(run):
    start = time.perf_counter()
    result = run()  # held, since freeing it is no part of the wait
    taken = time.perf_counter() - start
    del result
    return taken


def best(run, rounds=5):
    return min(seconds(run) for _ in range(rounds))


def race(title, contenders, check, count, rounds, clean=lambda: None, pause=None):
    """Check each contender's output. Then print its median and best times, and over the first's.

    A run depends on what memory the last one freed, and on its spinning threads. So each follows
    an untimed run of its own, or a `pause` of some seconds.
    """
    contenders = {name: run for name, run in contenders.items() if HAS_SHTNS or name != "SHTns"}
    for name, run in contenders.items():
        check(name, run())
        clean()
    times = {name: [] for name in contenders}
    for _ in range(rounds):  # in turn, so that a busy moment slows them alike
        for name, run in contenders.items():
            if pause is None:
                run()
                clean()
            else:
                time.sleep(pause)
            times[name].append(seconds(run))
            clean()
    found = {name: np.array([np.median(taken), min(taken)]) for name, taken in times.items()}
    print(f"\n{title}\n  {'ms a field':18} {'median':>9} {'best':>19}")
    for name, pair in found.items():
        ratios = pair / next(iter(found.values()))
        cells = (f"{1e3 * t / count:9.3f} {x:7.2f} ×" for t, x in zip(pair, ratios, strict=True))
        print(f"  {name:18}", *cells, flush=True)


def main(description, jobs):
    """Run the jobs that the command line names. Each is a function of `quick` and `rounds`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(jobs)}; by default all")
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each contender")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, as a smoke test")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(jobs):
        parser.error(f"there is no job {unknown.pop()!r}")
    for name in options.jobs or jobs:
        jobs[name](options.quick, 1 if options.quick else options.rounds)
