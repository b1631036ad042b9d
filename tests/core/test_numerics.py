import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiframe._numerics._linear import null_space
from epiframe.numerics import compile_loop, in_threads, map_runs, solve_linear, term_sizes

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


@pytest.mark.parametrize("count", [1, 29, 1_000_003])
def test_runs_come_back_in_order(count):
    x = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(map_runs(power, [2], [3.0], [x]), 3 * x**2)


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


def test_threads_keep_the_order_and_may_nest():
    def row(k):
        return in_threads(lambda j: 10 * k + j, range(5))

    assert in_threads(row, range(7)) == [[10 * k + j for j in range(5)] for k in range(7)]


def test_an_error_in_a_thread_comes_up_and_stops_the_rest():
    begun = []

    def task(k):
        begun.append(k)
        time.sleep(0.01)
        return 1 / (k - 3)

    with pytest.raises(ZeroDivisionError):
        in_threads(task, range(1000))
    assert len(begun) < 1000


@given(st.integers(0, 2**32))
def test_a_null_space_is_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    factors = random.integers(-3, 4, (7, 4)) / 7, random.integers(-3, 4, (4, 6)) / 3
    rows, columns = 10 ** random.uniform(-40, 40, (7, 1)), 10 ** random.uniform(-40, 40, 6)
    plain, sizes = factors[0] @ factors[1], abs(factors[0]) @ abs(factors[1])
    (basis,) = null_space((rows * plain * columns)[None], (rows * sizes * columns)[None]) * columns
    assert len(basis) == 6 - np.linalg.matrix_rank(plain)
    assert (abs(basis @ plain.T) <= 1e-12 * (abs(basis) @ sizes.T)).all()
