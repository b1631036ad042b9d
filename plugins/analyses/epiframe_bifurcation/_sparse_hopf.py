"""The first Lyapunov coefficient of a large model: `_normal_form`'s formula, with sparse solves."""

import itertools
from functools import partial
from typing import Any

import jax
import numpy as np

from epiframe.numerics import Steady, compile_loop

# The shift is this share off the eigenvalue, so that the matrix is not quite singular.
BESIDE = 1e-9


def lyapunov_coefficient(
    steady: Steady, face: Any, y: np.ndarray, theta: np.ndarray, entries: Any, frequency: float
) -> float:
    """Re c1/ω at a Hopf point on a face, for an eigenvector of length 1."""

    def form(*directions: np.ndarray) -> np.ndarray:
        total = np.zeros(len(y), complex)
        for parts in itertools.product((0, 1), repeat=len(directions)):
            real = [(d.real, d.imag)[part] for d, part in zip(directions, parts, strict=True)]
            total += 1j ** sum(parts) * _derivative(steady, y, theta, real)
        return total * face.free

    solve = face.factors(entries, y, (1j + BESIDE) * frequency)
    right = left = np.random.default_rng(0).normal(size=len(y)).astype(complex)
    for _ in range(3):
        right, left = solve(right * face.free), solve(left * face.free, True)
        right, left = right / np.linalg.norm(right), left / np.linalg.norm(left)
    harmonic = -face.factors(entries, y, 2j * frequency)(form(right, right))
    shift = -face.factors(entries, y)(form(right, right.conj()).real)
    terms = form(right, right, right.conj()) + form(right.conj(), harmonic) + 2 * form(right, shift)
    return float((left @ terms / (left @ (right * face.free))).real / (2 * frequency))


@partial(compile_loop, statics=1)
def _derivative(steady: Steady, y: jax.Array, theta: jax.Array, directions: list[Any]) -> Any:
    function: Any = partial(steady.rates, theta=theta)
    for direction in directions:
        function = lambda y, f=function, d=direction: jax.jvp(f, (y,), (d,))[1]  # noqa: E731
    return function(y)
