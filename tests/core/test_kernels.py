"""Our kernels give what XLA gives: written out or in loops, alone or in lanes."""

import platform

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax

import epiframe as ef
from epiframe._numerics import _compile
from epiframe._numerics._kernels import _kernel, _write
from epiframe.numerics import SparseJacobian, compile_loop, map_runs


def elementwise(x, k):
    names = "exp expm1 log1p sin cos tan tanh sinh arctan sqrt cbrt floor ceil round sign abs log"
    odd = x.at[0].set(jnp.nan).at[1].set(-jnp.inf).at[2].set(0.0)
    whole = (7 * x).astype(int)
    return (
        [getattr(jnp, name)(odd) for name in names.split()],
        [jnp.maximum(odd, x), jnp.minimum(x, odd), jnp.maximum(odd, 0), jnp.clip(odd, -1, 0.5)],
        [x**-2, x**3, abs(x) ** x, x % 0.3, x // 0.3, jax.nn.sigmoid(x), jnp.isfinite(odd)],
        [whole // k, whole % k, lax.div(whole, k), lax.rem(whole, -k), -whole, odd.astype(int)],
        [(x > 0) & ~(odd > 1) ^ (whole == k), jnp.where(odd != odd, k, x), whole >> k],
    )


def chance(x, k):
    key = jax.random.wrap_key_data(jnp.array([7, k], np.uint32))
    keys = jax.random.split(jax.random.fold_in(key, k), 3)
    small = jnp.tanh(x) * 10.0 ** -np.arange(len(x)).clip(0, 20)
    return (
        [jax.random.normal(keys[0], x.shape), jax.random.bernoulli(keys[k % 3], 0.4, x.shape)],
        [jax.random.key_data(keys), jax.random.bits(key, (3,), np.uint32), jnp.bitwise_count(k)],
        [lax.digamma(9 * x), lax.erf_inv(small) / small, lax.erf_inv(jnp.tanh(2 * x)), k << 40 * k],
    )


def moves(x, k):
    table = x[:, None] * x[:3] + k
    return (
        [
            x.astype(np.float32)[::-2].astype(float),
            jnp.roll(x, 2),
            jnp.roll(x, k),
            jnp.tile(x, 2),
            jnp.split(x, [1, 3]),
            table.T,
        ],
        [table.reshape(3, -1), jnp.stack([x, -x], 1), jnp.unstack(table, axis=1), jnp.diag(table)],
        [lax.pad(x, 7.0, [(-1, 2, 1)]), jnp.pad(table, [(1, 0), (0, 2)]), jnp.triu(table)],
        [x[k], table[k], table[:, k], lax.dynamic_slice(x, [k], [2]), x[jnp.array([k, 0, -1])]],
        [
            jnp.take(x, 30 * k + np.arange(2)),
            jnp.take_along_axis(table, (x[:, None] > 0) + k % 2, 1),
        ],
        [x.at[k].set(9.0), x.at[jnp.array([k, k, 500])].add(x[:3]), table.at[:, k].max(x)],
        [jnp.interp(x, np.linspace(-1, 1, 9), np.arange(9.0) ** 2), x.at[1:].set(x[:-1])],
    )


def reductions(x, k):
    table = jnp.sin(x[:, None] + k * x)
    odd = x.at[k].set(jnp.nan)
    band = np.eye(len(x)) - 2 * np.eye(len(x), k=1)
    return (
        [table.sum(0), table.max(1), table.min(), x.prod(), (table > 0).any(0), (x > -9).all()],
        [odd.max(), jnp.argmax(odd), jnp.argmin(table, 1), jnp.cumsum(table, 0)],
        [lax.cummax(x, reverse=True), table @ x, x @ table, table @ table, table.T @ table.T],
        [
            band @ x,
            table @ band,
            (table > 0) @ x,
            (table > 0.9) @ (x > 1),
            jnp.einsum("ij,ik->ijk", table, table[:, :2]),
        ],
    )


def loops(x, k):
    def step(state):
        n, a, b = state
        # Each branch writes in place, while the other array still reads the old values.
        a, b = lax.cond(n % 2, lambda: (b, a.at[n].add(b[0])), lambda: (a.at[0].mul(2), a[::-1]))
        return n + 1, a, b

    def row(carry, value):
        inner = lax.while_loop(lambda s: s < value, lambda s: s + 0.3, 0.0)
        return carry.at[k].add(inner), (carry[k], lax.switch(k, [jnp.sin, jnp.cos, abs], carry))

    looped = lax.while_loop(lambda state: state[0] < k + 2, step, (0, x + 1, x + 2))
    kept = 2 * x
    return looped, lax.scan(row, kept, x, reverse=True), kept, jax.jacfwd(jnp.cumprod)(x[:3])


def solves(x, k):
    matrix = jnp.cos(x[:, None] * np.arange(len(x))) + (k + 5) * np.roll(np.eye(len(x)), 1, 0)
    slope = jax.jvp(lambda matrix: jnp.linalg.solve(matrix, x), (matrix,), (matrix.T,))
    return jnp.linalg.solve(matrix, matrix.T), slope


def kernels_of(function):
    return [kernel for key, kernel in _compile._kept.items() if key[0] is function]


@pytest.mark.parametrize("size", [4, 37])
@pytest.mark.parametrize("function", [elementwise, chance, moves, reductions, loops, solves])
def test_a_kernel_gives_what_xla_gives(function, size):
    runs = np.random.default_rng(0).normal(size=(259, size)), np.arange(259) % 6 - 1
    found = map_runs(function, [], [], runs)
    wanted = jax.jit(lambda *runs: lax.map(lambda run: function(*run), runs))(*runs)
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-11)
    if size > 4 or function is loops:
        jax.tree.map(
            np.testing.assert_array_equal, found, map_runs(function, [], [], runs, lanes=True)
        )
    assert all(isinstance(kernel, _kernel.Native) for kernel in kernels_of(function))


def test_what_a_kernel_lacks_goes_to_xla():
    rows = np.random.default_rng(0).normal(size=(3, 5))
    np.testing.assert_array_equal(map_runs(jnp.sort, [], [], [rows]), np.sort(rows))
    assert [type(kernel) for kernel in kernels_of(jnp.sort)] == [_kernel.ByXla]


def test_the_callers_arithmetic_is_left_as_it_was():
    assert compile_loop(lambda x: x / 4)(3e-308) == 0
    assert np.float64(3e-308) / 4 > 0


def test_there_is_code_for_arm(monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    assembly = _write.write(jax.make_jaxpr(lambda x: loops(x, 1)[0])(np.ones(3)), 0).assembly
    machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    assert "FPCR" in machine.emit_assembly(llvm.parse_assembly(assembly)).upper()


def test_the_usual_calls_need_no_xla():
    _compile._kept.clear()
    model = ef.model("seirs")
    lockdown = ef.Event({"beta": 0.1}, when="I > 0.01")
    ef.simulate(ef.Model(**model.arguments | {"events": [lockdown]}), range(9), solver="kvaerno5")
    ef.simulate(ef.model("sirs_waning"), range(9))
    ef.analyse("r0", model)
    ef.analyse("continuation", model, param="beta", bounds=(0.1, 1))
    kinds = {type(kernel) for kernel in _compile._kept.values()}
    assert _kernel.Native in kinds and _kernel.ByXla not in kinds


def test_a_run_has_the_same_digits_alone_and_in_a_large_batch():
    model = ef.model("seirs")
    betas = np.linspace(0.2, 2, 300)
    batch = ef.simulate(model, range(200), over={"beta": betas})
    for row in (0, 123, 299):
        alone = ef.simulate(model.with_params(beta=betas[row]), range(200))
        np.testing.assert_array_equal(batch.I[row], alone.I)


def hub(y, weights):
    return jnp.append(y[1:] * y[0] * jnp.roll(y[1:], 1), jnp.sin(y) @ weights)


def test_a_hub_needs_few_derivatives():
    y, weights = np.random.default_rng(0).normal(size=(2, 200))
    jacobian = SparseJacobian.of(hub, [], (200,), (200,))
    value, entries = jacobian(y, weights)
    np.testing.assert_allclose(value, hub(y, weights))
    np.testing.assert_allclose(jacobian.matrix(entries).toarray(), jax.jacfwd(hub)(y, weights))
    assert jacobian._colours.max() < 4
