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


def race(title, contenders, check, count, rounds, clean=lambda: None):
    """Check each contender's output. Then print its median time a field, and over the first's."""
    contenders = {name: run for name, run in contenders.items() if HAS_SHTNS or name != "SHTns"}
    for name, run in contenders.items():
        check(name, run())
        clean()
    times = {name: [] for name in contenders}
    for _ in range(rounds):  # in turn, so that a busy moment slows them alike
        for name, run in contenders.items():
            # A quick run depends on what memory another has freed, and on its spinning threads.
            if not times[name] or times[name][0] < 2:
                run()
                clean()
            times[name].append(seconds(run))
            clean()
    medians = {name: np.median(taken) for name, taken in times.items()}
    print(f"\n{title}")
    for name, median in medians.items():
        ratio = median / next(iter(medians.values()))
        print(f"  {name:18} {1e3 * median / count:9.3f} ms a field {ratio:7.2f} ×", flush=True)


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
