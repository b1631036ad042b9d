"""Textbook models with delays."""

import epiframe as ef
from epiframe_classic._ordinary import rate


def lag(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, None), units="{time}", long_name=long_name)


def sirs_waning(stages: int | None = None) -> ef.Model:
    """Immunity that ends after a fixed time, or after a number of stages."""
    return ef.Model(
        "sirs_waning",
        description="Immunity that ends after a fixed time, or after a number of stages.",
        states={
            "S": ef.State(units="share", long_name="susceptible"),
            "I": ef.State(units="share", long_name="infectious"),
        },
        params={
            "beta": rate(0.5, "transmission rate"),
            "gamma": rate(0.2, "recovery rate"),
            "mu": rate(0.001, "birth and death rate"),
            "tau": lag(60, "mean duration of immunity"),
        },
        delays={"I_past": ef.Delay("I", "tau", stages, decay="mu")},
        flows=[
            ef.Flow("S", "I", "beta*S*I", name="infection"),
            ef.Flow("I", None, "gamma*I", name="recovery"),
            ef.Flow(None, "S", "gamma*I_past", name="waning"),
            ef.Flow(None, "S", "mu"),
            ef.Flow("S", None, "mu*S"),
            ef.Flow("I", None, "mu*I"),
        ],
        infected=["I"],
        initial={"S": 0.9, "I": 0.01},
    )


def vertical_transmission() -> ef.Model:
    """Infection by contact and from parent to offspring, who mature after a fixed lag."""
    return ef.Model(
        "vertical_transmission",
        description="Infection by contact and from parent to offspring (Busenberg and Cooke).",
        states={"S": ef.State(long_name="susceptible"), "I": ef.State(long_name="infectious")},
        params={
            "r": rate(0.2, "death rate of the susceptible"),
            "r_i": rate(0.6, "death rate of the infectious"),
            "b": rate(0.3, "birth rate of the susceptible"),
            "b_i": rate(0.3, "birth rate of the infectious"),
            "p": ef.Param(0.5, bounds=(0, 1), long_name="healthy share of infected births"),
            "k": rate(1, "transmission rate"),
            "tau": lag(2, "time to maturity"),
        },
        delays={"S_past": ef.Delay("S", "tau"), "I_past": ef.Delay("I", "tau")},
        flows=[
            ef.Flow("S", "I", "k*S*I", name="infection"),
            ef.Flow(None, "S", "b*S_past + p*b_i*I_past"),
            ef.Flow(None, "I", "(1 - p)*b_i*I_past", name="vertical"),
            ef.Flow("S", None, "r*S"),
            ef.Flow("I", None, "r_i*I"),
        ],
        infected=["I"],
        initial={"S": 1, "I": 0.1},
    )
