"""Sweeps on a real cluster of worker processes, through kills, damage and a full disk."""

import runpy
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import epiframe as ef

# The user's script. Each chunk is two runs; it notes its number, and obeys files in `notes`.
SCRIPT = """
import os, signal, sys, time
from pathlib import Path

import numpy as np
import epiframe as ef

contacts = 2.0
model = ef.Model(
    "mine",
    ["S", "I"],
    {"beta": 0.5, "gamma": 0.2},
    flows=[
        ef.Flow("S", "I", lambda t, y, p: contacts * p.beta * y.S * y.I, name="infection"),
        ef.Flow("I", "S", lambda t, y, p: p.gamma * y.I),
    ],
    initial={"S": 0.99, "I": 0.01},
)
over, times = {"beta": np.arange(16) / 16}, np.arange(0.0, 50, 10)


def watched(model, notes, over=None):
    notes, chunk = Path(notes), round(8 * over["beta"][0])
    with open(notes / "started", "a") as log:
        print(chunk, file=log)
    if chunk == 5 and (notes / "die").exists():
        (notes / "die").unlink()
        (notes / "stored").write_text(" ".join(p.stem[6:] for p in notes.glob("store/*.nc")))
        os.kill(os.getpid(), signal.SIGKILL)
    while chunk >= 5 and (notes / "wait").exists():
        time.sleep(0.05)
    return ef.simulate(model, times, over=over)


def run(client, notes):
    options = {"store": notes / "store", "chunk_size": 2, "progress": False}
    return ef.sweep(watched, model, over, notes=str(notes), client=client, **options)


if __name__ == "__main__":
    from distributed import Client

    with Client(sys.argv[1]) as client:
        run(client, Path(sys.argv[2]))
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    (path := tmp_path_factory.mktemp("script") / "script.py").write_text(SCRIPT)
    return runpy.run_path(str(path))


@pytest.fixture(scope="module")
def expected(script):
    return ef.simulate(script["model"], script["times"], over=script["over"])


def started(notes):
    return Counter(map(int, (notes / "started").read_text().split()))


def stored(notes):
    return {int(path.stem[6:]): path.stat().st_mtime_ns for path in notes.glob("store/*.nc")}


def count_compiles():
    from epiframe._numerics import _compile

    return len(_compile._kept)


def test_the_result_equals_the_batch_and_each_worker_compiles_once(client, script, expected):
    import cloudpickle

    def sweep(over, chunk_size):
        options = {"time": script["times"], "chunk_size": chunk_size, "progress": False}
        return ef.sweep("simulate", script["model"], over, client=client, **options)

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    client.run(count_compiles)
    xr.testing.assert_identical(sweep(script["over"], 2).compute(scheduler=client), expected)
    compiles = client.run(count_compiles)
    assert min(compiles.values()) > 0
    assert np.isfinite(sweep({"beta": np.linspace(0, 1, 100)}, 9).I).all()
    assert client.run(count_compiles) == compiles


def test_a_sweep_is_saved_while_a_client_is_open(client, tmp_path):
    over = {"beta": np.linspace(0.1, 0.2, 16)}
    swept = ef.sweep("simulate", ef.model("sir"), over, time=[0, 1], chunk_size=4, progress=False)
    for ds in swept, swept[["I"]].persist():
        ef.save(ds, tmp_path / "a.nc")
        xr.testing.assert_identical(ef.load(tmp_path / "a.nc"), ds.compute(scheduler=client))


def test_a_truncated_chunk_is_redone(client, script, expected, tmp_path):
    script["run"](client, tmp_path)
    chunk = tmp_path / "store" / "chunk-00000003.nc"
    chunk.write_bytes(chunk.read_bytes()[:2000])
    xr.testing.assert_equal(script["run"](client, tmp_path).compute(), expected)
    assert started(tmp_path) == Counter([*range(8), 3])


def test_a_full_disk_is_explained_and_loses_nothing(client, script, expected, tmp_path):
    resource = pytest.importorskip("resource")
    script["run"](client, tmp_path)
    for number in (2, 6):
        (tmp_path / "store" / f"chunk-{number:08d}.nc").unlink()
    before, limits = stored(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    # The system now refuses a write part of the way through a chunk, as it does on a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(ef.EpiframeError, match=r"disk is full.*No finished chunk is lost"):
            script["run"](client, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stored(tmp_path) == before and not list(tmp_path.glob("store/.*"))
    xr.testing.assert_equal(script["run"](client, tmp_path).compute(), expected)
    assert [started(tmp_path)[number] for number in before] == [1] * 6


def test_the_main_process_is_killed_and_run_again(client, script, expected, tmp_path):
    (tmp_path / "wait").touch()
    command = [sys.executable, script["__file__"], client.scheduler.address, tmp_path]
    with subprocess.Popen(command) as main:
        deadline = time.monotonic() + 120
        while len(stored(tmp_path)) < 3 and main.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        main.kill()
    (tmp_path / "wait").unlink()
    finished = stored(tmp_path)
    assert 3 <= len(finished) <= 5
    xr.testing.assert_equal(script["run"](client, tmp_path).compute(), expected)
    assert finished.items() <= stored(tmp_path).items()
    assert {started(tmp_path)[number] for number in finished} == {1}


def test_sensitivity_runs_on_the_cluster(client, script):
    options = {
        "of": "simulate",
        "quantity": lambda ds: ds.I.max("time"),
        "ranges": {"beta": (0.2, 1), "gamma": (0.1, 0.3)},
        "time": script["times"],
        "n": 32,
        "progress": False,
    }
    there = ef.analyse("sensitivity", script["model"], client=client, **options)
    xr.testing.assert_equal(there, ef.analyse("sensitivity", script["model"], **options))


def test_an_error_on_a_worker_is_raised_here(client, script):
    options = {"time": [0, 1], "keep": "i", "client": client, "progress": False}
    with pytest.raises(ef.InputError, match="Did you mean 'I'"):
        ef.sweep("simulate", script["model"], script["over"], **options)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL.")
def test_a_worker_is_killed(client, script, expected, tmp_path):
    (tmp_path / "die").touch()
    xr.testing.assert_equal(script["run"](client, tmp_path).compute(), expected)
    finished = [int(number) for number in (tmp_path / "stored").read_text().split()]
    assert started(tmp_path)[5] == 2
    assert {started(tmp_path)[number] for number in finished} == {1}


def test_runs_with_chance_are_those_of_one_process(client):
    model = ef.model("sir", N=100).with_initial(S=99, I=1)
    swept = ef.sweep("outbreak", model, runs=3000, seed=5, client=client, progress=False)
    xr.testing.assert_identical(swept.load(), ef.analyse("outbreak", model, runs=3000, seed=5))
