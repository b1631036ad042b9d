"""Kernels on disk: they save tracing, and no fault there changes an answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef
from epiframe._numerics import _compile
from epiframe._numerics._kernels import _cache, _identity, _kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIFRAME_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def written(monkeypatch):
    """The programs that have had to be traced and written."""
    found, write = [], _kernel.write
    monkeypatch.setattr(_kernel, "write", lambda *x: found.append(x) or write(*x))
    return found


def decayed(rate="0.5*x"):
    """As a new process would find it."""
    _compile._kept.clear()
    model = ef.Model("m", ["x"], flows=[ef.Flow("x", None, rate)], initial={"x": 1})
    return ef.simulate(model, [0, 1]).x[-1].item()


def test_a_rerun_traces_nothing_and_another_model_is_not_mistaken_for_it(folder, written):
    assert decayed() == decayed() == pytest.approx(np.exp(-0.5))
    assert len(written) == 1
    for table in ([1.0, 2.0], [1.0, 2.5]):
        found = decayed(lambda t, y, p, table=table: jnp.array(table).sum() * y.x)
        assert found == pytest.approx(np.exp(-sum(table)))


def test_a_users_rule_for_derivatives_is_read_again(folder):
    def slope(factor):
        _compile._kept.clear()
        same = jax.custom_jvp(jnp.sin)
        same.defjvp(lambda x, dx: (jnp.sin(*x), factor * dx[0]))
        model = ef.Model("m", ["x"], rhs=lambda t, y, p: {"x": -same(y.x)})
        return _compile.compile_loop(type(model.system.at_rest).linear, 1)(
            model.system.at_rest, np.zeros(1), model.theta
        )[0].item()

    assert [slope(1), slope(2)] == [-1, -2]


def test_another_installation_shares_no_names(folder, written, monkeypatch):
    decayed()
    packages, _ = _identity._installation()
    monkeypatch.setattr(_identity, "_installation", lambda: (packages, "upgraded"))
    decayed()
    assert len(written) == 2


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-99], lambda x: x[:900] + x[900:][::-1]]
)
def test_a_damaged_entry_is_replaced(damage, folder, written):
    right = decayed()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert decayed() == decayed() == right
    assert len(written) == 2


def test_an_entry_under_anothers_name_is_not_used(folder):
    right = decayed("x"), decayed("2*x")
    first, second = folder.iterdir()
    contents = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(contents)
    assert (decayed("x"), decayed("2*x")) == right


@pytest.mark.parametrize("fault", ["off", "a file", "open to all", "full"])
def test_nothing_is_kept_where_it_cannot_be(fault, folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    if fault == "off":
        monkeypatch.setenv("EPIFRAME_CACHE", "off")
    elif fault == "a file":
        folder.touch()
    elif fault == "open to all":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(os, "replace", full)
    assert decayed() == pytest.approx(np.exp(-0.5))
    assert not list(folder.glob("*"))


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(_cache, "MOST_BYTES", 10_000)
    monkeypatch.setattr(_cache, "_BETWEEN_TRIMS", 1_000)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(bytes(20_000))
    for k in range(40):
        _cache.keep(str(k), bytes(900))
        os.utime(_cache._file(str(k)), (k, k))
        assert _cache.recall("0")
    assert sum(path.stat().st_size for path in folder.glob("*.kernel")) <= 10_000
    assert _cache.recall("39") and not _cache.recall("1") and (folder / "notes.txt").exists()


def test_processes_share_it_and_import_only_what_they_use(folder, written):
    script = """
import sys, epiframe as ef
model = ef.Model("m", ["x"], flows=[ef.Flow("x", None, "0.5*x")], initial={"x": 1})
print(ef.simulate(model, [0, 1])["x"].values[-1])
assert not {"diffrax", "scipy.linalg", "dask", "epiframe_stability"} & set(sys.modules)
"""
    both = [subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in "ab"]
    assert [float(each.communicate()[0]) for each in both] == [decayed()] * 2
    assert [each.returncode for each in both] == [0, 0]
    assert not written


def test_an_array_inside_a_jitted_helper_is_fixed_when_the_model_is_built(folder):
    weights = np.ones(3)
    helper = jax.jit(lambda x: (weights * x).mean())
    flows = [ef.Flow("x", None, lambda t, y, p: helper(y.x))]
    model = ef.Model("m", ["x"], flows=flows, initial={"x": 1})
    weights[:] = 2
    assert ef.simulate(model, [0, 1]).x[-1] == pytest.approx(np.exp(-1))
