"""An infection that leaves carriers, the more often the greater the force of infection."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

import epiframe as ef

__all__: list[str] = []

_RESPONSES: dict[str, Callable[[Any], Any]] = {
    "saturating": lambda x: -jnp.expm1(-0.9 * x),
    "sigmoid": lambda x: x**2 / (x**2 + 2),
}


def _force(t: Any, y: Any, p: Any) -> Any:
    return p.R0 * (p.mu + p.gamma) * (y.I + p.P * y.C)


def _carriers(response: str | Callable[[Any], Any] = "saturating") -> ef.Model:
    """An infection that leaves carriers, with a backward bifurcation or a cusp.

    `response` is the share q(x) of cases who become carriers, with x the force over `mu`.
    """
    if not callable(response) and str(response) not in _RESPONSES:
        raise ef.InputError.unknown("response", response, _RESPONSES)
    q = response if callable(response) else _RESPONSES[response]

    def carried(t: Any, y: Any, p: Any) -> Any:
        return q(_force(t, y, p) / p.mu)

    def rate(value: float, long_name: str) -> ef.Param:
        return ef.Param(value, bounds=(0, None), units="1/{time}", long_name=long_name)

    long_names = {"S": "susceptible", "I": "acutely infected", "C": "carriers", "R": "immune"}
    return ef.Model(
        "carriers",
        description="An infection that leaves more carriers the greater the force of infection.",
        time_unit="year",
        states={
            name: ef.State(bounds=(0, 1), units="share", long_name=text)
            for name, text in long_names.items()
        },
        params={
            "R0": ef.Param(0.95, bounds=(0, None), long_name="reproduction number of acute cases"),
            "P": ef.Param(5 / 3, bounds=(0, None), long_name="relative infectiousness of carriers"),
            "mu": rate(0.02, "birth and death rate"),
            "gamma": rate(0.04, "rate of leaving the acute stage"),
            "delta": rate(0.01, "recovery rate of carriers"),
        },
        flows=[
            ef.Flow("S", "I", lambda t, y, p: _force(t, y, p) * y.S, name="infection"),
            ef.Flow("I", "C", lambda t, y, p: carried(t, y, p) * p.gamma * y.I, name="carriage"),
            ef.Flow("I", "R", lambda t, y, p: (1 - carried(t, y, p)) * p.gamma * y.I),
            ef.Flow("C", "R", lambda t, y, p: p.delta * y.C),
            ef.Flow(None, "S", lambda t, y, p: p.mu),
            ef.Flow("S", None, lambda t, y, p: p.mu * y.S),
            ef.Flow("I", None, lambda t, y, p: p.mu * y.I),
            ef.Flow("C", None, lambda t, y, p: p.mu * y.C),
            ef.Flow("R", None, lambda t, y, p: p.mu * y.R),
        ],
        infected=["I", "C"],
        outputs={
            "ever_infected": ef.Output(
                lambda t, y, p: 1 - y.S, units="share", long_name="ever infected, 1 - S"
            )
        },
        initial={"S": 0.5, "I": 0.3, "C": 0.2},
    )


@ef.hookimpl
def epiframe_models() -> dict[str, Any]:
    return {"carriers": _carriers}
