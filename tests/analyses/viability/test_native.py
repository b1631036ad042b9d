"""The unrolled machine code against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epiframe_viability import viability
from epiframe_viability._native import JAX_WIDTH, NATIVE_WIDTH, Native

MATRIX = np.arange(12.0).reshape(3, 4) - 5

UNROLLED = {
    "arithmetic": lambda x: [(x + 1) * x / (3 - x) - x[0], -x, x**3, x**-2, x**0, x % 0.3],
    "powers": lambda x: [jnp.sqrt(x), jnp.cbrt(x), abs(x) ** x, jax.lax.rsqrt(x), jnp.square(x)],
    "exponentials": lambda x: [
        jnp.exp(x),
        jnp.expm1(x),
        jnp.log(x),
        jnp.log1p(x),
        jax.nn.sigmoid(x),
    ],
    "angles": lambda x: [
        *(f(x) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, jnp.tanh)),
        *(jnp.arcsin(x), jnp.arccos(x), jnp.arctan(x), jnp.arctan2(x, x[1])),
    ],
    "kinks": lambda x: [
        jnp.sign(x),
        jnp.floor(x),
        jnp.ceil(x),
        jnp.clip(x, -0.5, x[0]),
        jax.nn.relu(x),
    ],
    "NaN": lambda x: [jnp.maximum(jnp.log(x), 0), jnp.minimum(0, jnp.log(x)), jnp.isfinite(x**0.5)],
    "logic": lambda x: [
        jnp.where((x > 0) & ~(x >= 1) | (x[0] < x), x, 7),
        (x <= 0) * 2,
        (x > 1).any(),
    ],
    "branches": lambda x: [jax.lax.cond(x[0] > 0, jnp.sin, jnp.negative, x)],
    "products": lambda x: [
        MATRIX @ x,
        x[:3] @ MATRIX,
        jnp.outer(x, x).T @ x,
        jnp.einsum("ij,ij->j", MATRIX, MATRIX * x),
    ],
    "reductions": lambda x: [x.sum(), x.prod(), x.max(), (MATRIX * x).min(axis=0), x.mean()],
    "moves": lambda x: [
        x[::-1],
        x[np.array([2, 0])],
        x.at[1].set(x[3]),
        jnp.pad(x, 1),
        jnp.roll(x, 1),
        jnp.diag(x),
    ],
    "constants": lambda x: [
        x * (jnp.arange(4) // 3),
        x * jnp.linalg.inv(MATRIX[:2, :2])[0, 0],
        jnp.ones(2),
    ],
}
THROUGH_JAX = {
    "table": lambda x: [jnp.interp(x, jnp.arange(3.0), jnp.array([1.0, 5.0, 2.0]))],
    "integers": lambda x: [(3 * x).astype(int) // 2, x[jnp.argmax(x)]],
}


@pytest.mark.parametrize("name", [*UNROLLED, *THROUGH_JAX])
def test_native_code_computes_what_jax_does(name):
    def function(x):
        parts = (UNROLLED | THROUGH_JAX)[name](x)
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

    points = np.random.default_rng(0).uniform(-2, 2, (4, 131))
    native = Native(function, 4)
    assert native.width == (NATIVE_WIDTH if name in UNROLLED else JAX_WIDTH)
    expected = jax.jit(jax.vmap(function, 1, 1))(points)
    np.testing.assert_allclose(native(points), expected, rtol=1e-11, atol=1e-13)


def test_a_model_that_cannot_be_unrolled_gives_the_same_kernel(case, toy):
    problem, line = case("braking", 26), jnp.array([-9.0, 0.0, 9.0])
    model = toy(lambda t, y, p: {"x": jnp.interp(y.v, line, line), "v": p.u}, "xv")
    np.testing.assert_array_equal(
        viability(model, **problem.options).viable, problem.kernel().viable
    )
