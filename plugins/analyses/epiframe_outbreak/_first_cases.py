"""First cases in a state that empties only through a delay, such as a fixed infectious period.

Nobody was infected before the start, so the delay would never take them out. They entered at the
start: the model gains a pulse in the delay's source, too short to tell from an instant.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs, scatter

# The pulse lasts about this share of a lag. Powers of two keep its ends, and so its area, exact.
# Under a fixed lag it is centred on its time, which leaves an error of the square of this share.
_WIDTH = 2.0**-21
# A chain takes it just after the start, where far shorter times can be told apart.
_CHAIN_WIDTH = 2.0**-34
# Gradients that agree to this share are those of one source.
_SAME = 1e-9
_NAMES = ("first_cases_from", "first_cases_to", "first_cases_rate")


def with_first_cases(batch: ef.Batch, problem: ef.Problem, wanted: bool) -> tuple[ef.Problem, bool]:
    """The problem, with its pulses if `wanted`; and whether a delay empties an infected state."""
    model = batch.model
    system = model.system
    scale = system.structure.scales(np.nan_to_num(problem.theta), batch.y0)
    slopes = map_runs(_slopes, [system.at_rest], [], [problem.theta, scale])
    found = [
        _pulses(system, y0, *(a[run] for a in slopes)) for run, y0 in enumerate(batch.y0 * wanted)
    ]
    pulses = np.array([run for run, _ in found])
    emptied = any(marked for _, marked in found)
    pulses = pulses[:, :, pulses[:, 2].any(axis=(0, 2))]
    if not pulses.size:
        return problem, emptied

    names = [f"{name}_{len(model.params)}" for name in _NAMES]
    given = model.arguments
    delays = {
        name: replace(delay, source=_pulsed(delay.source, system.delays.index(name), names))
        for name, delay in given["delays"].items()
    }
    params = given["params"] | dict(zip(names, pulses[0], strict=True))
    given |= {"params": params, "delays": delays}
    pulsed = ef.Model(**given).with_params(**model.varying)
    own, schedules = np.split(problem.theta, [system.params.size], axis=1)
    theta = np.hstack([own, pulses.reshape(len(own), -1), schedules])
    past: Any = problem.history
    history = ef.History.before(pulsed, dict.fromkeys(np.array(system.states.names)[~past.held], 0))
    rates = ef.Batch(pulsed).problem([0, 1], totals="infections").rates
    return replace(problem, rates=rates, theta=theta, history=history), True


def _pulsed(source: Any, places: np.ndarray, names: list[str]) -> Callable[..., Any]:
    def pulsed(t: Any, y: Any, p: Any) -> Any:
        first, last, rate = (p[name][:, places] for name in names)
        own = y[source] if isinstance(source, str) else jnp.asarray(source(t, y, p))
        return own + jnp.where((t >= first) & (t < last), rate, 0).sum(axis=0)

    return pulsed


def _slopes(steady: Steady, theta: jax.Array, scale: jax.Array) -> tuple[jax.Array, ...]:
    """Those of the rates and the sources at a state with nothing special about it, and the lags."""
    states = steady.system.states
    y = jnp.clip(scale * (0.1 + 0.2 * scatter(1, states.size)[0]), states.lower, states.upper)
    present, past, source = steady.linear(y, theta)
    return present * scale, past, source * scale, steady.lags(theta)[0], steady.transfer(theta)


def _pulses(
    system: ef.System,
    y0: np.ndarray,
    present: np.ndarray,
    past: np.ndarray,
    source: np.ndarray,
    lags: np.ndarray,
    surviving: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """The beginnings, ends and heights of one run's pulses, by age and by element of the delays.

    The age is 0, or else the lag through which a state is entered.
    """
    chain = system.at_rest.stages > 0
    ages = np.append(0, lags)[:, None]
    amounts = np.zeros((len(ages), len(lags)))
    emptied = False
    for state in np.flatnonzero(system.infected):
        # A source that reads the state and no uninfected one is its own loss, however late.
        own_loss = (source[:, state] != 0) & ~source[:, ~system.infected].any(axis=1)
        own_loss &= np.count_nonzero(source, axis=1) == 1
        exits = np.flatnonzero((past[state] < 0) & (lags > 0) & source.any(axis=1) & ~own_loss)
        emptied |= bool(len(exits))
        if not len(exits) or not y0[state]:
            continue
        gradient = source[exits[0]]
        by = np.argmax(np.abs(gradient) * np.where(np.arange(len(y0)) == state, _SAME, 1))
        ratios = source[:, by] / gradient[by]
        alike = (np.abs(source - ratios[:, None] * gradient) <= _SAME * np.abs(source)).all(axis=1)
        entries = np.flatnonzero(alike & (past[state] > 0) & (ratios != 0))
        gain = present[state, by] / gradient[by]
        age = 0
        if len(entries) == 1 and gain <= 0:
            age = 1 + entries[0]
            gain = past[state, entries[0]] * surviving[entries[0]] * ratios[entries[0]]
        if gain <= 0 or not alike[exits].all() or (age and chain[[*exits, age - 1]].any()):
            ef.warn(
                f"It is not plain when the first cases in {system.states.names[state]} leave it "
                "through its delay, so they may stay for ever. Give history=."
            )
            continue
        amounts[age] += np.where(alike & (lags > ages[age]), ratios * y0[state] / gain, 0)
    width = np.where(chain, _CHAIN_WIDTH, _WIDTH) * 2 ** np.floor(
        np.log2(np.where(lags > 0, lags, 1))
    )
    first = -ages - np.where(chain, 0, width / 2)
    return np.array([first, first + width, amounts / width]), emptied
