"""How many threads a transform takes."""

import os
import subprocess
import sys

from sphxr.lazy import schedulers, threads


def test_a_containers_quota_counts(monkeypatch):
    monkeypatch.setattr("ducc0.misc.thread_pool_size", lambda: 64)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.setattr(schedulers, "CPU_COUNT", 3)
    assert threads.cores() == 3


def test_a_list_in_omp_num_threads():
    script = "import os, sphxr; print(sphxr.lazy.threads.cores(), os.getenv('DUCC0_NUM_THREADS'))"
    env = os.environ | {"OMP_NUM_THREADS": "1,2"}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "None"], done.stderr
