"""The stages that a run starts with: recalled from an earlier run, or integrated from the history.

The history is sampled ever further back until the integrals have converged, or are seen not to.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import compile_loop, map_runs
from epiframe_delay import _past
from epiframe_delay._equations import chains
from epiframe_delay._integrals import NEGLIGIBLE, OLDEST, TOLERATED, bulk, integrals
from epiframe_delay._past import Past
from epiframe_delay._table import Array

# A stage that starts from 0 rises like a high power of t, which no step follows to relative
# accuracy; it is held to this share of the model's smallest starting value instead.
FROM_ZERO = 1e-20
# The share by which two kernels may differ and count as the same: rounding.
SAME_KERNEL = 1e-13
# What floating point allows.
LEAST_ATOL = 1e-300


@partial(compile_loop, statics=1)
def kernels(system: ef.System, thetas: Array) -> tuple[Array, Array]:
    """The means and decays of each run."""
    return jax.vmap(system.lags)(thetas)


def signature(system: ef.System, thetas: Array) -> np.ndarray:
    """The numbers that fix the chains' kernels in each run."""
    means, decays = map(np.asarray, kernels(system, thetas))
    columns = [
        np.c_[np.full(len(means), c.shape), means[:, c.number], decays[:, c.elements]]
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
    past = _past.sample(history, needed, rtol)
    reach = needed
    growth = 2.0
    while True:
        stages, remainders = map_runs(integrals, [system], [start, past], [thetas, initials])
        if history is None or past.table is None or (remainders <= NEGLIGIBLE).all():
            break
        further = min(growth * reach, start - history.earliest)
        if further <= reach or reach > needed * OLDEST / bulk(1):
            break
        try:
            past = _past.sample(history, further, rtol)
            reach = further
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
        rate = chain.shape / means[live, chain.number, None]
        loss = rate + decays[live, chain.elements]
        ages = bulk(chain.shape) / np.where(loss > 0, loss, rate)
        reach = max(reach, 1.001 * np.max(ages, initial=0.0))  # a margin over rounding
    return reach


def _recalled(system: ef.System, history: ef.History | None, thetas: Array) -> np.ndarray | None:
    """The stages at which an earlier run ended, if it had the same kernels."""
    if history is None or not {"kernels", "stages"} <= history.memory.keys():
        return None
    then = history.memory["kernels"]
    now = signature(system, thetas)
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


def expand(problem: ef.Problem) -> tuple[Array, Array]:
    """The start and the absolute tolerances of a run or batch, with the stages appended."""
    system = problem.system
    y0 = problem.y0
    atol = problem.atol
    if not chains(system):
        return y0, atol
    size = system.states.size
    arguments = system, problem.times[0], problem.history, problem.theta, y0[..., :size]
    xp: Any = jnp if np.ndim(y0) == 1 else np
    stages = (traced_starts if xp is jnp else starts)(*arguments, problem.rtol)
    # Each stage is held as tightly, for its size, as the most tightly held state.
    states = xp.abs(y0[..., :size])
    own = xp.abs(stages)
    largest = xp.max(states, axis=-1, keepdims=True)
    largest = xp.where(largest > 0, largest, xp.max(own, axis=-1, keepdims=True))
    largest = xp.where(largest > 0, largest, 1.0)
    smallest = xp.min(xp.where(states > 0, states, largest), axis=-1, keepdims=True)
    share = xp.min(atol[..., :size], axis=-1, keepdims=True) / largest
    extra = xp.where(own > 0, share * own, xp.maximum(share, FROM_ZERO) * smallest)
    extra = jax.lax.stop_gradient(extra) if xp is jnp else extra
    return xp.concatenate([y0, stages], -1), xp.concatenate(
        [atol, xp.maximum(extra, LEAST_ATOL)], -1
    )
