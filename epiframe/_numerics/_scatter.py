"""Low-discrepancy points: the Kronecker sequence of Richtmyer (1951)."""

import numpy as np

# How far the points keep from the faces.
_INSIDE = 1e-9


def scatter(count: int, width: int, seed: int = 0) -> np.ndarray:
    """Points spread evenly over the open unit cube; a longer draw extends a shorter one.

    An additive recurrence with irrational steps: the square roots of the primes.
    """
    sieve = np.ones(max(20 * width, 30), bool)
    for n in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[n * n :: n] = False
    steps = np.sqrt(np.flatnonzero(sieve)[2 : width + 2]) % 1
    offset = np.random.default_rng(seed).random(width)
    return ((offset + np.arange(1, count + 1)[:, None] * steps) % 1).clip(_INSIDE, 1 - _INSIDE)
