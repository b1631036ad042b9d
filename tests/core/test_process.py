"""epiframe in a process that other code shares and sets up."""

import contextlib
import multiprocessing
import pickle
import resource
import threading
import warnings

import jax
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import epiframe as ef
from epiframe._numerics import _memory
from epiframe.numerics import filtering, require_memory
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


def test_progress_needs_no_standard_error():
    from epiframe_viability._progress import Progress

    with contextlib.redirect_stderr(None):
        report = Progress(True)
        report("news")
    assert not report.shown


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
    ],
)
def test_absurd_sizes_are_refused(call):
    with pytest.raises(ef.InputError, match=r"00,000"):
        call(ef.model("seirs"))
