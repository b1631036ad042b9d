"""BlackJAX's No-U-Turn sampler, compiled with the solver into one kernel, a chain to a thread.

Hoffman and Gelman, J. Mach. Learn. Res. 15 (2014). The warm-up tunes each chain's step by
BlackJAX's dual averaging. A dense metric, which the chains share, starts from the Fisher
information and is learnt in windows of doubling length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import counted, map_runs, tell
from epiframe_inference._evidence._noise import Array
from epiframe_inference._posterior._density import Form, Numbers, log_density
from epiframe_inference._posterior._modes import Landscape

BLOCK = 50
"""Draws in one call of the kernel."""
MOST_DOUBLINGS = 10
_FIRST_STEP = 0.5  # standard deviations
_LAST_TUNING = 0.2  # of the warm-up, under the final metric
_FIRST_WINDOW = 1  # block


class Settings(NamedTuple):
    chains: int
    draws: int
    warmup: int
    seed: int
    acceptance: float


class Draws(NamedTuple):
    """Each has the axes chain and draw first."""

    places: Array
    heights: Array
    diverging: np.ndarray
    doublings: np.ndarray


def sample(landscape: Landscape, settings: Settings) -> Draws:
    chains = range(settings.chains)
    starts = [landscape.start(k, np.random.default_rng([settings.seed, k])) for k in chains]
    heights, gradients = map(np.array, zip(*map(landscape.at, starts), strict=True))
    places = np.array(starts)
    factor = landscape.modes[0].factor
    tuning = np.tile([np.log(_FIRST_STEP), np.log(_FIRST_STEP), 0, 0, 0], (settings.chains, 1))
    warmup = -(-settings.warmup // BLOCK)
    ends = _window_ends(warmup)
    blocks: list[Draws] = []
    form, numbers = landscape.density
    for block in counted(range(warmup - (-settings.draws // BLOCK)), "blocks"):
        tell("warming up" if block < warmup else "drawing")
        seeds = (np.random.SeedSequence([settings.seed, k, block]) for k in chains)
        keys = np.array([seed.generate_state(2) for seed in seeds])
        shared = numbers, factor, settings.acceptance, block < warmup, block == 0 or block in ends
        runs = keys, places, heights, gradients @ factor, tuning
        found, slopes, tuning = map_runs(_advance, [form], shared, runs)
        blocks.append(found)
        places, heights = found.places[:, -1], found.heights[:, -1]
        gradients = np.linalg.solve(factor.T, slopes.T).T
        if block + 1 in ends:
            factor = _learnt(factor, np.concatenate([x.places for x in blocks], axis=1))
        if block + 1 in (*ends, warmup):
            blocks = []
    return Draws(
        *(np.concatenate(x, axis=1)[:, : settings.draws] for x in zip(*blocks, strict=True))
    )


def _window_ends(warmup: int) -> list[int]:
    last = warmup - max(round(_LAST_TUNING * warmup), 1)
    ends = [_FIRST_WINDOW * (2**k - 1) for k in range(1, last.bit_length() + 1)]
    return [*(end for end in ends if 2 * end <= last), last] if last >= _FIRST_WINDOW else []


def _learnt(factor: Array, places: Array) -> Array:
    """The covariance within the chains, drawn towards the last one as far as they are too few."""
    size = len(factor)
    z = np.linalg.solve(factor, (places - places.mean(axis=1, keepdims=True)).reshape(-1, size).T)
    share = z.shape[1] / (z.shape[1] + 10 * size)
    found = z @ z.T / z.shape[1]
    variances = np.diag(found) + 1e-3 * (1 - share)
    return factor @ np.linalg.cholesky(share * found + (1 - share) * np.diag(variances))


def _advance(
    form: Form,
    numbers: Numbers,
    factor: jax.Array,
    acceptance: jax.Array,
    tunes: jax.Array,
    anew: jax.Array,
    key: jax.Array,
    place: jax.Array,
    height: jax.Array,
    slope: jax.Array,
    tuning: jax.Array,
) -> tuple[Draws, jax.Array, jax.Array]:
    """One block of one chain, in coordinates that `factor` makes about standard."""
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )
    from blackjax.mcmc import hmc, nuts

    begin, update, _ = dual_averaging_adaptation(acceptance)
    transition = nuts.build_kernel()

    def density(z: jax.Array) -> jax.Array:
        return log_density(form, numbers, place + factor @ z)

    def draw(carried: Any, key: jax.Array) -> tuple[Any, Draws]:
        state, tuning = carried
        step = jnp.exp(jnp.where(tunes, tuning[0], tuning[1]))
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        state, info = transition(key, state, density, step, jnp.ones(len(place)), MOST_DOUBLINGS)
        tuned = update(DualAveragingAdaptationState(*tuning), info.acceptance_rate)
        found = place + factor @ state.position, state.logdensity, info.is_divergent
        tuning = jnp.where(tunes, jnp.array(tuned, float), tuning)
        return (state, tuning), Draws(*found, info.num_trajectory_expansions)

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), BLOCK)
    tuning = jnp.where(anew & tunes, jnp.array(begin(jnp.exp(tuning[1])), float), tuning)
    first = hmc.HMCState(jnp.zeros(len(place)), height, slope), tuning
    (state, tuning), draws = jax.lax.scan(draw, first, jax.random.key_data(keys))
    return draws, state.logdensity_grad, tuning
