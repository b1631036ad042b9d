"""Textbook models without delays."""

import epiframe as ef


def rate(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, None), units="1/{time}", long_name=long_name)


def sir() -> ef.Model:
    """One epidemic in a closed population, with lasting immunity."""
    return ef.Model(
        "sir",
        description="One epidemic in a closed population, with lasting immunity.",
        states={
            "S": ef.State(long_name="susceptible"),
            "I": ef.State(long_name="infectious"),
            "R": ef.State(long_name="recovered"),
        },
        params={
            "beta": rate(0.5, "transmission rate"),
            "gamma": rate(0.2, "recovery rate"),
            "N": ef.Param(1, bounds=(0, None), long_name="population size"),
        },
        flows=[
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / p.N, name="infection"),
            ef.Flow("I", "R", lambda t, y, p: p.gamma * y.I, name="recovery"),
        ],
        infected=["I"],
        initial=lambda p: {"S": 0.99 * p.N, "I": 0.01 * p.N},
    )


def seirs() -> ef.Model:
    """Latency, waning immunity, births and deaths, in shares of the population."""
    names = {"S": "susceptible", "E": "exposed", "I": "infectious", "R": "recovered"}
    return ef.Model(
        "seirs",
        description="Latency, waning immunity, births and deaths, in shares of the population.",
        states={
            name: ef.State(bounds=(0, 1), units="share", long_name=long_name)
            for name, long_name in names.items()
        },
        params={
            "beta": rate(0.5, "transmission rate"),
            "sigma": rate(1 / 3, "rate of onset"),
            "gamma": rate(0.2, "recovery rate"),
            "omega": rate(0.01, "rate of waning"),
            "mu": rate(0, "birth and death rate"),
        },
        flows=[
            ef.Flow("S", "E", lambda t, y, p: p.beta * y.S * y.I, name="infection"),
            ef.Flow("E", "I", lambda t, y, p: p.sigma * y.E, name="onset"),
            ef.Flow("I", "R", lambda t, y, p: p.gamma * y.I, name="recovery"),
            ef.Flow("R", "S", lambda t, y, p: p.omega * y.R, name="waning"),
            ef.Flow(None, "S", lambda t, y, p: p.mu),
            ef.Flow("S", None, lambda t, y, p: p.mu * y.S),
            ef.Flow("E", None, lambda t, y, p: p.mu * y.E),
            ef.Flow("I", None, lambda t, y, p: p.mu * y.I),
            ef.Flow("R", None, lambda t, y, p: p.mu * y.R),
        ],
        infected=["E", "I"],
        initial={"S": 0.999, "I": 0.001},
    )


def lotka_volterra() -> ef.Model:
    """Predators and prey, in closed orbits round a centre."""
    return ef.Model(
        "lotka_volterra",
        description="Predators and prey, in closed orbits round a centre.",
        states={"prey": ef.State(long_name="prey"), "predators": ef.State(long_name="predators")},
        params={
            "beta": rate(1.3, "growth rate of prey"),
            "alpha": rate(1, "death rate of predators"),
            "c1": rate(0.01, "loss of prey per predator"),
            "c2": rate(0.01, "gain of predators per prey"),
        },
        rhs=lambda t, y, p: {
            "prey": y.prey * (p.beta - p.c1 * y.predators),
            "predators": y.predators * (p.c2 * y.prey - p.alpha),
        },
        initial={"prey": 160, "predators": 150},
    )
