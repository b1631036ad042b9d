"""A sweep against the in-memory batch, and how it grows from 100,000 sets to a million.

Each figure comes from a new process, so that peak memory is its own. It compiles on a small batch
first. A sweep keeps every variable, and its time includes writing and opening the store.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

SMALL, LARGE, REPEATS = 100_000, 1_000_000, 3
RANGES = {"beta": (0.1, 1.0), "gamma": (0.1, 0.5)}
TIME = np.arange(0.0, 101, 10)


def measure(how, count, repeats):
    """The median seconds on the clock and of CPU, and the peak memory in MB."""
    import epiframe as ef

    model = ef.model("sir")

    def batch(over):
        ef.simulate(model, TIME, over=over)

    def sweep(over):
        with tempfile.TemporaryDirectory() as store:
            ef.sweep("simulate", model, over, time=TIME, store=store, progress=False)

    run, times = {"batch": batch, "sweep": sweep}[how], []
    run(ef.sample(RANGES, 1024))
    over = ef.sample(RANGES, count)
    for _ in range(repeats):
        began = time.perf_counter(), time.process_time()
        run(over)
        times.append([time.perf_counter() - began[0], time.process_time() - began[1]])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [*np.median(times, axis=0), peak / (1e6 if sys.platform == "darwin" else 1e3)]


def in_new_process(*case):
    command = [sys.executable, __file__, json.dumps(case)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    batch, small = (in_new_process(how, SMALL, REPEATS) for how in ("batch", "sweep"))
    large = in_new_process("sweep", LARGE, 1)
    print("| sweep of `sir` simulations | measured | against | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    for title, own, other, column, target in [
        ("100,000 sets, against the batch: time", small, batch, 0, 1.25),
        ("the same, CPU time", small, batch, 1, 1.25),
        ("a million sets, against 100,000: time", large, small, 0, 11),
        ("the same, CPU time", large, small, 1, 11),
        ("the same, peak memory", large, small, 2, 1.3),
    ]:
        form, ratio = "{:.0f} MB" if column == 2 else "{:.2f} s", own[column] / other[column]
        figures = f"{form.format(own[column])} | {form.format(other[column])} | {ratio:.2f}"
        print(f"| {title} | {figures} | {target} | {'yes' if ratio <= target else 'no'} |")
    print("\nCompile time is left out. Times for 100,000 sets are the median of three runs.")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        main()
