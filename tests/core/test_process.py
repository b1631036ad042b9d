"""epiframe in a process that other code shares and sets up."""

import contextlib
import gc
import io
import multiprocessing
import os
import pickle
import re
import resource
import signal
import threading
import time
import warnings
import weakref

import jax
import numpy as np
import psutil
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import epiframe as ef
from epiframe import _progress
from epiframe._numerics import _compile, _memory
from epiframe.numerics import cores, counted, filtering, in_threads, progress, require_memory
from epiframe_bifurcation._setup import small_algebra


def test_answers_do_not_depend_on_the_settings_of_jax():
    settings = {
        "jax_enable_x64": False,
        "jax_numpy_rank_promotion": "raise",
        "jax_numpy_dtype_promotion": "strict",
    }
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        model = ef.Model("m", ["x"], {"k": 0.1}, rhs={"x": "1 - k*x"}, initial={"x": 0})
        rates = np.linspace(0.1, 0.3, 200)
        runs = ef.simulate(model.with_params(k=0.2), [0, 3], over={"k": rates}, rtol=1e-11)
        with pytest.raises(ef.InputError, match="64-bit"):
            model.system.rhs(0.0, np.ones(1), model.theta)
        assert {name: getattr(jax.config, name) for name in settings} == settings
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    np.testing.assert_allclose(runs.x[:, 1], -np.expm1(-3 * rates) / rates, 1e-10)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_loads_results_and_refuses_to_compute(tmp_path):
    ef.save(ef.simulate(model := ef.model("sir"), [0, 1]), tmp_path / "a.nc")

    def child():
        assert ef.load(tmp_path / "a.nc").sizes["time"] == 2
        with pytest.raises(ef.EpiframeError, match="spawn"):
            ef.simulate(model, [0, 1])
        sent = pickle.loads(pickled)
        with pytest.raises(ef.EpiframeError, match="spawn"):
            ef.analyse("r0", sent)

    jax.devices()  # It starts XLA's threads.
    pickled = pickle.dumps(model)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0


@pytest.mark.parametrize("setting", [small_algebra, lambda: filtering("ignore")])
def test_blocks_that_overlap_on_threads_leave_the_process_as_it_was(setting):
    def state():
        return list(warnings.filters), [each["num_threads"] for each in threadpool_info()]

    entered, left = threading.Event(), threading.Event()

    def later():
        with setting():
            entered.set()
            left.wait()

    before = state()
    other = threading.Thread(target=later)
    with setting():
        other.start()
        entered.wait()
    left.set()
    other.join()
    assert state() == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_call_shows_one_line_on_a_terminal_and_nothing_elsewhere(monkeypatch):
    monkeypatch.setattr(_progress, "_QUIET_FOR", 0.05)

    @ef.Analysis()
    def slow(model):
        with _progress.progress("an inner call"):
            time.sleep(0.2)
        return xr.Dataset({"x": 1})

    for stream in (None, log := io.StringIO(), terminal := Terminal()):
        with contextlib.redirect_stderr(stream):
            slow(ef.model("sir"), over={"beta": [1, 2, 3, 4]})
    assert not log.getvalue()
    assert re.fullmatch(r"(\rslow, [^\r\n]*)+done *\n", terminal.getvalue())
    assert re.search(r"\d/4 runs", terminal.getvalue())


def spinning(**more):
    rhs = {"x": "w*v", "v": "-w*x"}
    states = dict.fromkeys(rhs, ef.State(bounds=(None, None)))
    return ef.Model("spinning", states, {"w": 1}, rhs=rhs, initial={"x": 1}, **more)


ENDLESS = {
    "one run": lambda end: ef.simulate(spinning(), [0, end], max_steps=1e15),
    "a batch": lambda end: ef.simulate(spinning(), [0, end], over={"w": [1, 2, 3]}, max_steps=1e15),
    "a lag": lambda end: ef.simulate(
        spinning(delays={"d": ef.Delay("x", 1)}), [0, end], max_steps=1e15
    ),
    "scipy": lambda end: ef.simulate(spinning(), [0, end], solver="scipy", max_steps=1e15),
}


@pytest.mark.parametrize("call", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_ends_a_call_that_would_take_days(call):
    before = call(10.0)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
            call(1e12)
    finally:
        signal.signal(signal.SIGINT, handler)
    # Each thread of the pool is free again, or it would not come to the barrier.
    barrier = threading.Barrier(cores())
    in_threads(lambda _: barrier.wait(20), range(cores()))
    xr.testing.assert_identical(call(10.0), before)


def test_a_model_is_forgotten_once_others_have_taken_its_place(monkeypatch):
    monkeypatch.setattr(_compile, "_KERNELS_KEPT", 8)
    _compile._kept.clear()

    def used(k):
        model = ef.Model("m", ["x"], rhs={"x": f"-{k + 0.123}*x"}, initial={"x": 1})
        ef.simulate(model, [0, 1])
        return weakref.ref(model.system)

    first = used(0)
    for k in range(1, 40):
        used(k)
    gc.collect()
    assert first() is None


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("7:cpu,memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_check_honours_a_group_above_its_own(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(line)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(str(psutil.Process().memory_info().rss + 2 * 10**8))
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    require_memory(1e8, "This", "")
    with pytest.raises(ef.InputError, match="would need 300 MB"):
        require_memory(3e8, "This", "")


def test_the_memory_check_honours_ulimit():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, before[1]))
    try:
        with pytest.raises(ef.InputError, match="would need"):
            require_memory(1.2e9, "This", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: ef.simulate(model, range(10**30)),
        lambda model: ef.Delay("I", 4.0, 10**7),
        lambda model: ef.analyse("continuation", model, param="beta", bounds=(0, 1), seeds=10**10),
        lambda model: ef.analyse("cycles", model, param="beta", bounds=(0, 1), phases=10**10),
        lambda model: ef.simulate(model, [0, 1], over={"beta": range(10**12)}),
        lambda model: ef.simulate(model, [0, 1], {"S": range(10**12)}),
        lambda model: model.with_params(beta=np.broadcast_to(1, 10**12)),
        lambda model: ef.Model("m", ["x"], rhs={"x": "1"}, coords={"age": range(10**9)}),
        lambda model: ef.Model(
            "m",
            {"x": ef.State(dims=("a", "b", "c"))},
            rhs={"x": "1"},
            coords=dict.fromkeys("abc", range(999)),
        ),
        lambda model: ef.sample({"beta": (0, 1)}, 10**12),
        lambda model: ef.sweep(
            "r0", model, dict.fromkeys(["beta", "gamma", "sigma", "omega"], range(10**5))
        ),
        lambda model: ef.sweep(
            "r0", model, dict.fromkeys(["beta", "gamma"], range(10**5)), chunk_size=1
        ),
        lambda model: ef.analyse("phase_plane", model, grid=dict.fromkeys("SI", range(10**10))),
        lambda model: ef.analyse("viability", model, grid={"I": range(10**10)}, caps={"I": 1}),
        lambda model: ef.analyse("equilibria", model, starts=10**10),
        lambda model: ef.analyse(
            "sensitivity",
            model,
            of="r0",
            quantity="reproduction_number",
            ranges={"beta": (0, 1)},
            n=10**12,
        ),
    ],
)
def test_absurd_sizes_are_refused(call):
    with pytest.raises(ef.InputError, match=r"00,000|would need"):
        call(ef.model("seirs"))


def test_a_ctrl_c_that_the_garbage_collector_drops_still_stops_the_call():
    class Dropping:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress("work"):
        for step in counted(range(2)):
            Dropping()
            assert step == 0
