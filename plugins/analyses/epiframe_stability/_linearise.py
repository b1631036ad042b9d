"""A model's linearisation at an equilibrium, as another model."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs
from epiframe_stability._newton import whole_region
from epiframe_stability._rest import read_state
from epiframe_stability._roots import derivatives
from epiframe_stability._spectrum import linear

# Rates this small beside their terms allow for an equilibrium typed to a few digits.
_AT_REST = 1e-4


def linearise(model: ef.Model, at: jax.Array) -> ef.Model:
    """The model `y' = J·(y - at)`, in the same states and with the same start and delays.

    Args:
        model: A model with constant parameters. Their values are fixed in the result.
        at: An equilibrium: a mapping from state to value, or a row of `equilibria`.
    """
    batch = ef.Batch(model)
    system = model.system
    system.require_constant("linearise")
    steady = system.at_rest
    point = read_state(model, at, "at")[None]
    value, _, terms = derivatives(steady, whole_region(steady, batch.theta, point), point)
    if len(moving := np.flatnonzero(~(np.abs(value) <= _AT_REST * terms)[0])):
        raise ef.InputError(
            f"`at` is not an equilibrium: the rate of {system.states.names[moving[0]]} there is "
            f"{value[0, moving[0]]:.3g}. Take a row of the analysis `equilibria`."
        )
    present, past, source, means, decays = map_runs(
        linear, [steady], [], [point, batch.theta]
    ).take(0)

    def rhs(t: Any, y: Any, p: Any) -> dict[str, Any]:
        change = present @ (system.states.join(y) - point[0]) + past @ system.delays.join(y)
        return system.states.unpack(change)

    def delay(name: str, stages: float | None) -> ef.Delay:
        rows = system.delays.index(name)
        return ef.Delay(
            lambda t, y, p: source[rows] @ (system.states.join(y) - point[0]),
            means[rows].flat[0],
            stages,
            lambda p: decays[rows],
        )

    return ef.Model(
        f"{model.name}_linearised",
        {name: replace(state, bounds=(None, None)) for name, state in model.states.items()},
        rhs=rhs,
        delays={
            f.name: delay(f.name, k) for f, k in zip(system.delays, system.stages, strict=True)
        },
        coords=model.arguments["coords"],
        initial=model.initial,
        time_unit=model.time_unit,
        description=f"The linearisation of {model.name} at an equilibrium.",
    )
