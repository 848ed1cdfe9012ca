"""Measures the speed-up of two jobs on kernel points, and the cost of a sweep's bookkeeping.

With the argument `jobs` or `bookkeeping`, it measures that alone.
"""

import sys
import tempfile
import time

import gpg

CODE = {"g": 2, "n": 2, "u": 1}
KERNEL_SECONDS = 30


def timed_sweep(config, out=None, jobs=None):
    """The results, the wall time, and the processor time of this process without its workers."""
    wall, own = time.perf_counter(), time.process_time()
    results = gpg.sweep(config, out, jobs=jobs)
    return results, time.perf_counter() - wall, time.process_time() - own


def kernel_sweep(points):
    return {
        "code": CODE,
        "device": {"kerr": 1e-5},
        "noise": {"dephasing": 1e-4, "relaxation": 1e-5},
        "sweep": {"noise.loss": {"linear": [1e-4, 2e-4], "points": points}},
    }


def measure_jobs():
    timed_sweep(kernel_sweep(1))  # Fills the gate cache and numba's.
    one, three = (timed_sweep(kernel_sweep(points), jobs=1)[1] for points in (1, 3))
    points = 2 * max(2, round(KERNEL_SECONDS / max(three - one, 0.2)))
    serial, serial_time, _ = timed_sweep(kernel_sweep(points), jobs=1)
    parallel, parallel_time, _ = timed_sweep(kernel_sweep(points), jobs=2)
    print(
        f"{points} kernel points: {serial_time:.1f} s with one job, "
        f"{parallel_time:.1f} s with two: {serial_time / parallel_time:.2f} times faster, "
        f"{'the same' if serial.identical(parallel) else 'DIFFERENT'} numbers"
    )


def measure_bookkeeping(points):
    """The points are the cheapest there are, a z rotation, and the plots are included."""
    config = {
        "code": CODE,
        "experiment": "gate",
        "gate": "Z",
        "sweep": {
            "noise.dephasing": {"log": [1e-6, 1e-2], "points": 50},
            "device.rotation_time": {"log": [1e-3, 1e-1], "points": points // 50},
        },
    }
    with tempfile.TemporaryDirectory() as out:
        _, wall, own = timed_sweep(config, out)
        _, resumed, _ = timed_sweep(config, out)
    return (
        f"{points:,} points: {wall:.1f} s in all, {own:.1f} s of it bookkeeping; "
        f"{resumed:.1f} s to run again with every point stored"
    )


chosen = sys.argv[1:] or ["jobs", "bookkeeping"]
if "jobs" in chosen:
    measure_jobs()
if "bookkeeping" in chosen:
    measure_bookkeeping(100)  # Pays for the imports.
    for points in (100, 1_000, 10_000):
        print(measure_bookkeeping(points))
