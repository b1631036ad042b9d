"""The starting values of chains: the history's integral under each stage's kernel.

Stage j of a chain with rate a starts at the integral over all ages u of
a^j u^(j-1) / (j-1)! exp(-(a + decay) u) source(start - u). A constant source has a closed form.
Any other is integrated backwards in time by Gauss panels, until the rest is negligible.
"""

from __future__ import annotations

import functools
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from numpy.polynomial import legendre

import epiframe as ef
from epiframe._numerics import map_runs
from epiframe_delay import _past, _table
from epiframe_delay._equations import Chain, chains, stage_rate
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
NEGLIGIBLE, TOLERATED = 1e-13, 1e-9
# In units of the kernel's own scale. A history that still outweighs it here is near overflow.
OLDEST = 700.0
# The share by which two kernels may differ and count as the same: rounding.
SAME_KERNEL = 1e-13


def bulk(length: int) -> float:
    """The age, in stage lengths, beyond which a chain's kernel has under 1e-10 of its weight."""
    return length + 6.5 * math.sqrt(length) + 16


@partial(jax.jit, static_argnums=0)
def kernels(system: ef.System, thetas: Array) -> tuple[Array, Array]:
    """The means and decays of each run."""
    return jax.vmap(system.lags)(thetas)


@functools.lru_cache(maxsize=256)
def _reads_time(system: ef.System, parameters: int) -> bool:
    program = jax.make_jaxpr(system.sources)(0.0, np.ones(system.states.size), np.ones(parameters))
    return partial_eval.dce_jaxpr(program.jaxpr, [True])[1][0]


def integrals(
    system: ef.System, start: Array, past: Past, theta: Array, initial: Array
) -> tuple[Array, Array]:
    """One run's stages, and for each chain the share of its integral that is unaccounted for."""
    means, decays = system.lags(theta)
    now = system.sources(start, initial, theta)
    stages, remainders = [], []
    for chain in chains(system):
        mean, decay, source = means[chain.number], decays[chain.elements], now[chain.elements]
        rate = stage_rate(chain.length, mean)
        if past.table is None and not _reads_time(system, len(theta)):
            converges = rate + decay > 0
            survival = jnp.where(converges, rate / (rate + decay), 0.0)
            values = source * survival ** np.arange(1, chain.length + 1)[:, None]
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
    rate = stage_rate(chain.length, means[chain.number])
    loss = rate + decays[chain.elements]
    slowest = jax.lax.stop_gradient(jnp.min(jnp.where(loss > 0, loss, rate)))
    fastest = jax.lax.stop_gradient(jnp.max(jnp.where(loss > 0, loss, rate - loss)))
    powers = np.arange(chain.length)[:, None]
    log_factorials = np.array([[math.lgamma(j + 1)] for j in range(chain.length)])
    edges = jax.lax.stop_gradient(system.jumps(theta))
    oldest = jnp.minimum(start - past.earliest(), (OLDEST + 2 * bulk(chain.length)) / slowest)

    def panel(carry: tuple) -> tuple:
        age, width, total, mass, remainder, count = carry
        blur = _table.resolution(start, age)
        t = start - age - 4 * blur
        edge = jnp.max(jnp.where(edges < t, edges, -jnp.inf), initial=-jnp.inf)
        if past.table is not None:
            edge = jnp.maximum(edge, past.table.breaks[_table.locate(past.table, t)])
        # The kernel of stage j is a bump at j / loss, whose width is that over √j.
        widest = 4 / fastest + age / math.sqrt(chain.length)
        end = jnp.minimum(age + jnp.minimum(width, widest), jnp.minimum(start - edge, oldest))
        end = jnp.where(end >= oldest - 8 * blur, oldest, end)
        ages = age + (end - age) * (1 + _POINTS) / 2
        states, sources = past.at(start - ages, initial)
        if sources is None:
            sources = jax.vmap(system.sources, (0, 0, None))(start - ages, states, theta)
        sources = sources[:, chain.elements]
        log_kernel = powers * jnp.log(rate * ages)[:, None, None] - log_factorials
        log_kernel = jnp.minimum(log_kernel - ages[:, None, None] * loss, OLDEST)
        terms = rate * jnp.exp(log_kernel) * sources[:, None]
        parts = (end - age) / 2 * _WEIGHTS[:, None, None] * terms

        rough = jnp.any(jnp.abs(_LAST_TERMS @ sources) > RESOLVED * jnp.max(jnp.abs(sources), 0))
        accept = ~rough | ((end - age) * fastest < NEGLIGIBLE) | (end - age < 64 * blur)
        more = mass + jnp.sum(jnp.abs(parts), axis=0)
        rest = jnp.max(jnp.abs(terms[8:]), axis=0) / slowest / jnp.where(more > 0, more, 1.0)
        rest = jnp.where(end * slowest >= bulk(chain.length), jnp.max(rest), jnp.inf)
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

    zero = jnp.zeros((chain.length, len(loss)))
    carry = jax.lax.while_loop(unfinished, panel, (0.0, jnp.inf, zero, zero, jnp.inf, 0))
    return carry[2], carry[4]


def signature(system: ef.System, thetas: Array) -> np.ndarray:
    """The numbers that fix the chains' kernels in each run."""
    means, decays = map(np.asarray, kernels(system, thetas))
    columns = [
        np.c_[np.full(len(means), c.length), means[:, c.number], decays[:, c.elements]]
        for c in chains(system)
    ]
    return np.hstack(columns)


def starts(
    system: ef.System,
    start: float,
    history: ef.History | None,
    thetas: np.ndarray,
    initials: np.ndarray,
    rtol: float,
) -> np.ndarray:
    """The stages of each run of a batch."""
    if (kept := _recalled(system, history, thetas)) is not None:
        return np.tile(kept, (len(thetas), 1))
    needed = _reach(system, thetas)
    past, reach, growth = _past.sample(history, needed, rtol), needed, 2.0
    while True:
        stages, remainders = map_runs(integrals, [system], [start, past], [thetas, initials])
        if history is None or past.table is None or (remainders <= NEGLIGIBLE).all():
            break
        further = min(growth * reach, start - history.earliest)
        if further <= reach or reach > needed * OLDEST / bulk(1):
            break
        try:
            past, reach = _past.sample(history, further, rtol), further
        except ef.InputError:  # It overflows or is undefined back there, so go less far.
            if (growth := math.sqrt(growth)) < 1.1:
                break
    if not (remainders <= TOLERATED).all():
        chain = chains(system)[np.argwhere(~(remainders <= TOLERATED))[0, 1]]
        raise ef.InputError(
            f"The integral of the history under the kernel of the delay {chain.name!r} diverges, "
            "or has not converged where the history ends. Going back in time, the source must "
            "grow more slowly than exp((stages / mean + decay) * age). Give a history that does, "
            "or a shorter mean or larger decay."
        )
    return stages


def _reach(system: ef.System, thetas: np.ndarray) -> float:
    """How far back the kernels of a batch have weight."""
    means, decays = map(np.asarray, kernels(system, thetas))
    reach = 0.0
    for chain in chains(system):
        live = means[:, chain.number] > 0
        rate = chain.length / means[live, chain.number, None]
        loss = rate + decays[live, chain.elements]
        ages = bulk(chain.length) / np.where(loss > 0, loss, rate)
        reach = max(reach, 1.001 * np.max(ages, initial=0.0))  # a margin over rounding
    return reach


def _recalled(system: ef.System, history: ef.History | None, thetas: Array) -> np.ndarray | None:
    """The stages at which an earlier run ended, if it had the same kernels."""
    if history is None or not {"kernels", "stages"} <= history.memory.keys():
        return None
    then, now = history.memory["kernels"], signature(system, thetas)
    same = then.shape == now.shape[1:] and np.allclose(now, then, rtol=SAME_KERNEL, atol=0)
    whole = len(history.memory["stages"]) == chains(system)[-1].places.stop
    return history.memory["stages"] if same and whole else None


def record(problem: ef.Problem, last: np.ndarray) -> dict[str, np.ndarray]:
    """The stages at the end of a batch's only run, for a later run to go on from."""
    stages = last[problem.rates.size :]
    return {"kernels": signature(problem.system, problem.theta)[0], "stages": stages}


def is_known(array: Array) -> bool:
    return not isinstance(array, jax.core.Tracer)


def traced_starts(
    system: ef.System, start: Array, history: ef.History | None, theta: Array, y: Array, rtol: float
) -> Array:
    """One run's stages where its parameters are not known yet; NaN if they do not converge."""
    past = Past()
    if history is not None:
        with jax.ensure_compile_time_eval():
            kept = _recalled(system, history, theta[None]) if is_known(theta) else None
            reach = _reach(system, history.model.theta[None])
        if kept is not None:
            return kept
        past = _past.sample_generously(history, reach, rtol)
    stages, remainders = integrals(system, start, jax.tree.map(jnp.asarray, past), theta, y)
    return jnp.where(jnp.all(remainders <= TOLERATED), stages, jnp.nan)


# A stage that starts from 0 rises like a high power of t, which no step follows to relative
# accuracy; it is held to this share of the model's smallest starting value instead.
FROM_ZERO = 1e-20


def expand(problem: ef.Problem) -> tuple[Array, Array]:
    """The start and the absolute tolerances of a run or batch, with the stages appended."""
    system, y0, atol = problem.system, problem.y0, problem.atol
    if not chains(system):
        return y0, atol
    size = system.states.size
    arguments = system, problem.times[0], problem.history, problem.theta, y0[..., :size]
    xp: Any = jnp if np.ndim(y0) == 1 else np
    stages = (traced_starts if xp is jnp else starts)(*arguments, problem.rtol)
    # Each stage is held as tightly, for its size, as the most tightly held state.
    states, own = xp.abs(y0[..., :size]), xp.abs(stages)
    largest = xp.max(states, axis=-1, keepdims=True)
    largest = xp.where(largest > 0, largest, 1.0)
    smallest = xp.min(xp.where(states > 0, states, largest), axis=-1, keepdims=True)
    share = xp.min(atol[..., :size], axis=-1, keepdims=True) / largest
    extra = xp.where(own > 0, share * own, xp.maximum(share, FROM_ZERO) * smallest)
    extra = jax.lax.stop_gradient(extra) if xp is jnp else extra
    return xp.concatenate([y0, stages], -1), xp.concatenate([atol, xp.maximum(extra, 1e-300)], -1)
