"""Run the studies, tests, checks or benchmarks, in an environment that this script makes.

    python run.py studies [NAME ...]          all studies, or those named; they write into results/
    python run.py test [PYTEST OPTION ...]
    python run.py quick [PYTEST OPTION ...]   the tests that lean most on JAX's inner workings
    python run.py check                       ruff, mypy and the import rules
    python run.py benchmarks [NAME ...]
    python run.py install                     only make the environment of the tests

It needs only Python 3.11 or later. The environment is `.venv` beside this file, or the folder
that the variable EPIFRAME_ENVIRONMENT names.
"""

import hashlib
import os
import subprocess
import sys
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / os.environ.get("EPIFRAME_ENVIRONMENT", ".venv")
BIN = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(BIN / "python")
QUICK = """
    core/test_kernels core/test_model core/test_model_files core/test_numerics core/test_process
    core/test_storage core/test_structure solvers/ode/test_diffrax core/test_cache
    analyses/stability/test_guards_and_reservoirs analyses/stability/test_large
    analyses/control/test_optimal_control analyses/inference/test_posterior
"""


def run(*command: str | Path) -> int:
    return subprocess.run(list(map(str, command)), cwd=ROOT, check=False).returncode


def install(extra: str = "") -> None:
    """Install epiframe, editable, unless this `pyproject.toml` has been installed already."""
    stamp = ENVIRONMENT / f"installed-{extra or 'plain'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT.name} ...", flush=True)
    if not any(BIN.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True)
    target = f".[{extra}]" if extra else "."
    if run(PYTHON, "-m", "pip", "install", "--quiet", "--prefer-binary", "-e", target):
        sys.exit("The installation failed.")
    stamp.write_text(wanted)


def scripts(folder: str, prefix: str, names: list[str], extra: str = "") -> int:
    """Run the named scripts of a folder one after another, or all of them."""
    paths = sorted((ROOT / folder).glob(f"{prefix}[!_]*.py"))
    known = {path.stem.removeprefix(prefix): path for path in paths}
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    install(extra)
    failed, start = [], time.perf_counter()
    for name in names or known:
        print(f"\n== {name}", flush=True)
        if run(PYTHON, known[name]):
            failed.append(name)
    print(f"\nDone in {time.perf_counter() - start:.0f} s.", *(f"{n} FAILED." for n in failed))
    return bool(failed)


def main(task: str = "", *arguments: str) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("epiframe needs Python 3.11 or later.")
    if task == "studies":
        return scripts("studies", "", list(arguments))
    if task == "benchmarks":
        return scripts("tests/benchmarks", "bench_", list(arguments), "benchmark")
    if task == "quick":
        return main("test", *(f"tests/{name}.py" for name in QUICK.split()), *arguments)
    if task == "test":
        install("test")
        return run(PYTHON, "-m", "pytest", "--numprocesses=2", "--dist=loadfile", *arguments)
    if task == "install":
        install("test")
        return 0
    if task == "check":
        install("test")
        checks = "ruff check .", "ruff format --check .", "mypy", "lint-imports"
        return max(run(BIN / tool, *options) for tool, *options in map(str.split, checks))
    print(__doc__)
    return 0 if task in ("-h", "--help") else 2


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
