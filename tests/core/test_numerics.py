import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiframe.numerics import compile_loop, map_runs, solve_linear, term_sizes

BODIES = {
    "elementwise": lambda y: jnp.tanh(y) + jnp.cumsum(y),
    "scatter": lambda y: y.at[np.array([0, 2])].add(y[:2]),
    "sort": jnp.sort,
    "lapack": lambda y: jnp.linalg.solve(jnp.eye(4) + jnp.outer(y, y), y),
    "callback": lambda y: jax.pure_callback(np.sin, y, y),
    "empty": lambda y: y + jnp.zeros((4, 0)) @ y[:0],
}


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_a_compiled_loop_equals_the_plain_one_even_with_unused_arguments(body, capfd):
    def loop(y, unused, empty):
        return jax.lax.fori_loop(0, 3, lambda _, y: body(y) / 2, y)

    arguments = np.array([3.0, 1, 2, 4]), np.ones(3), np.ones(0)
    np.testing.assert_allclose(compile_loop(loop)(*arguments), loop(*arguments), rtol=1e-14)
    assert not capfd.readouterr().err


def power(exponent, factor, x):
    return factor * x**exponent


@pytest.mark.parametrize("count", [1, 7, 8, 29])
def test_runs_come_back_in_order(count):
    x = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(map_runs(power, [2], [3.0], [x], 8), 3 * x**2)


SOLVE = compile_loop(solve_linear)


@given(st.integers(0, 2**32))
def test_the_linear_solver_pivots(seed):
    random = np.random.default_rng(seed)
    matrix, x = random.normal(size=(5, 5)) * (1 - np.eye(5)), random.normal(size=5)
    np.testing.assert_allclose(SOLVE(matrix, matrix @ x), x, atol=1e-13 * np.linalg.cond(matrix))


def test_term_sizes_see_what_cancels():
    sizes = term_sizes(
        lambda y: jnp.stack([y[0] - y[1], 1 - jnp.exp(y[2]), y[2] * y[0]]), np.array([5.0, 5, 0])
    )
    np.testing.assert_allclose(sizes, [10, 2, 0])
