"""The integral of a history under the kernel of each stage of a chain.

A stage of shape j and rate a starts at the integral over all ages u of
a^j u^(j-1) / Γ(j) exp(-(a + decay) u) source(start - u). A constant source has a closed form.
Any other is integrated backwards in time by Gauss panels, until the rest is negligible.
"""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from numpy.polynomial import legendre

import epiframe as ef
from epiframe_delay import _table
from epiframe_delay._equations import Chain, chains
from epiframe_delay._past import Past
from epiframe_delay._table import Array

_POINTS, _WEIGHTS = legendre.leggauss(16)
_LAST_TERMS = np.linalg.inv(legendre.legvander(_POINTS, 15))[-2:]
# A panel is accepted when the source's last Legendre terms are this small. Gauss's rule is exact
# to twice that degree, so the integral is far better still.
RESOLVED = 1e-9
MOST_PANELS = 200_000
# The share of the integral that may lie beyond the last panel: wanted, and tolerated where the
# history ends first.
NEGLIGIBLE = 1e-13
TOLERATED = 1e-9
# In units of the kernel's own scale. A history that still outweighs it here is near overflow.
OLDEST = 700.0


def bulk(length: float) -> float:
    """The age, in stage lengths, beyond which a chain's kernel has under 1e-10 of its weight."""
    return length + 6.5 * math.sqrt(length) + 16


@functools.lru_cache(maxsize=256)
def reads_time(system: ef.System, parameters: int) -> bool:
    program = jax.make_jaxpr(system.sources)(0.0, np.ones(system.states.size), np.ones(parameters))
    return partial_eval.dce_jaxpr(program.jaxpr, [True])[1][0]


def integrals(
    system: ef.System, start: Array, past: Past, theta: Array, initial: Array
) -> tuple[Array, Array]:
    """One run's stages, and for each chain the share of its integral that is unaccounted for."""
    means, decays = system.lags(theta)
    now = system.sources(start, initial, theta)
    stages = []
    remainders = []
    for chain in chains(system):
        mean = means[chain.number]
        decay = decays[chain.elements]
        source = now[chain.elements]
        rate = chain.rate(mean)
        if past.table is None and not reads_time(system, len(theta)):
            converges = rate + decay > 0
            values = converges * source * chain.kernel.at_rest(rate, jnp.where(converges, decay, 0))
            remainder = jnp.where(jnp.all(converges | (source == 0)), 0.0, jnp.inf)
        else:
            values, remainder = _quadrature(system, chain, start, past, theta, initial)
        stages.append(jnp.where(mean > 0, values, source).ravel())
        remainders.append(jnp.where(mean > 0, remainder, 0.0))
    return jnp.concatenate(stages), jnp.stack(remainders)


def _quadrature(
    system: ef.System, chain: Chain, start: Array, past: Past, theta: Array, initial: Array
) -> tuple[Array, Array]:
    means, decays = system.lags(theta)
    rate = chain.rate(means[chain.number])
    loss = rate + decays[chain.elements]
    slowest = jax.lax.stop_gradient(jnp.min(jnp.where(loss > 0, loss, rate)))
    rates = rate * chain.kernel.speeds[:, None]
    fastest = jnp.max(jnp.where(loss > 0, loss, rate - loss)) + rates.max() - rate
    fastest = jax.lax.stop_gradient(fastest)
    powers = chain.kernel.shapes[:, None] - 1
    log_factorials = np.array([[math.lgamma(shape)] for shape in chain.kernel.shapes])
    edges = jax.lax.stop_gradient(system.jumps(theta))
    oldest = jnp.minimum(start - past.earliest(), (OLDEST + 2 * bulk(chain.shape)) / slowest)

    def panel(carry: tuple) -> tuple:
        age, width, total, mass, remainder, count = carry
        blur = _table.resolution(start, age)
        t = start - age - 4 * blur
        edge = jnp.max(jnp.where(edges < t, edges, -jnp.inf), initial=-jnp.inf)
        if past.table is not None:
            edge = jnp.maximum(edge, past.table.breaks[_table.locate(past.table, t)])
        # The kernel of stage j is a bump at j / loss, whose width is that over √j.
        widest = 4 / fastest + age / math.sqrt(max(chain.shape, 1))
        end = jnp.minimum(age + jnp.minimum(width, widest), jnp.minimum(start - edge, oldest))
        end = jnp.where(end >= oldest - 8 * blur, oldest, end)
        ages = age + (end - age) * (1 + _POINTS) / 2
        states, sources = past.at(start - ages, initial)
        if sources is None:
            sources = jax.vmap(system.sources, (0, 0, None))(start - ages, states, theta)
        sources = sources[:, chain.elements]
        log_kernel = powers * jnp.log(rates * ages[:, None, None]) - log_factorials
        log_kernel = jnp.minimum(log_kernel - ages[:, None, None] * (rates - rate + loss), OLDEST)
        terms = rates * jnp.exp(log_kernel) * sources[:, None]
        parts = (end - age) / 2 * _WEIGHTS[:, None, None] * terms

        rough = jnp.any(jnp.abs(_LAST_TERMS @ sources) > RESOLVED * jnp.max(jnp.abs(sources), 0))
        accept = ~rough | ((end - age) * fastest < NEGLIGIBLE) | (end - age < 64 * blur)
        more = mass + jnp.sum(jnp.abs(parts), axis=0)
        rest = jnp.max(jnp.abs(terms[8:]), axis=0) / slowest / jnp.where(more > 0, more, 1.0)
        rest = jnp.where(end * slowest >= bulk(chain.shape), jnp.max(rest), jnp.inf)
        rest = jnp.where(jnp.all(jnp.isfinite(more)), rest, jnp.inf)
        return (
            jnp.where(accept, end, age),
            jnp.where(accept, jnp.maximum(width, 2 * (end - age)), (end - age) / 4),
            jnp.where(accept, total + jnp.sum(parts, axis=0), total),
            jnp.where(accept, more, mass),
            jnp.where(accept, rest, remainder),
            count + 1,
        )

    def unfinished(carry: tuple) -> Array:
        age, *_, remainder, count = carry
        return (age < oldest) & (remainder > NEGLIGIBLE) & (count < MOST_PANELS)

    zero = jnp.zeros((chain.kernel.size, len(loss)))
    carry = jax.lax.while_loop(unfinished, panel, (0.0, jnp.inf, zero, zero, jnp.inf, 0))
    return carry[2], carry[4]
