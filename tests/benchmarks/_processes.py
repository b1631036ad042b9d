"""Run a script in a new process: with this epiframe or the released one, and a cache or none."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

RELEASE = "080e2b7"
HERE = Path(__file__).resolve().parent
_SCRATCH = tempfile.TemporaryDirectory(prefix="epiframe-benchmark-")


@functools.cache
def _released():
    folder = Path(_SCRATCH.name, "release")
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return [folder, *(folder / "plugins").iterdir()]


def new_cache():
    return tempfile.mkdtemp(dir=_SCRATCH.name)


def run(script, *arguments, released=False, cache=None):
    """The seconds that the process took, and what it printed last as JSON, if anything.

    Python's bytecode is kept, as after any installation. Without a `cache`, that of kernels and
    Numba's are empty.
    """
    cache = cache or new_cache()
    path = [*(_released() if released else ()), HERE]
    environment = os.environ | {
        "EPIFRAME_CACHE": cache,
        "NUMBA_CACHE_DIR": cache,
        "PYTHONPATH": os.pathsep.join(map(str, path)),
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONWARNINGS": "ignore:The plugin",  # The release cannot load those that came later.
    }
    command = [sys.executable, "-c", script, *map(str, arguments)]
    began = time.perf_counter()
    printed = subprocess.check_output(command, env=environment, cwd=_SCRATCH.name, text=True)
    return time.perf_counter() - began, json.loads(printed.splitlines()[-1] if printed else "null")


def table(rows, *heads):
    """Rows of a name, two times, and the most that the first may be of the second, or None."""
    print(f"| {' | '.join(heads)} | factor | at most | met |\n|---|---|---|---|---|---|")
    for name, own, other, most in rows:
        verdict = f"{most:.3g} | {'yes' if own / other <= most else 'no'}" if most else " | "
        print(f"| {name} | {own:.3g} s | {other:.3g} s | {own / other:.3g} | {verdict} |")
