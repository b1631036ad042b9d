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
            ef.Flow("S", "I", "beta*S*I/N", name="infection"),
            ef.Flow("I", "R", "gamma*I", name="recovery"),
        ],
        infected=["I"],
        initial={"S": "0.99*N", "I": "0.01*N"},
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
            ef.Flow("S", "E", "beta*S*I", name="infection"),
            ef.Flow("E", "I", "sigma*E", name="onset"),
            ef.Flow("I", "R", "gamma*I", name="recovery"),
            ef.Flow("R", "S", "omega*R", name="waning"),
            ef.Flow(None, "S", "mu"),
            ef.Flow("S", None, "mu*S"),
            ef.Flow("E", None, "mu*E"),
            ef.Flow("I", None, "mu*I"),
            ef.Flow("R", None, "mu*R"),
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
        rhs={
            "prey": "prey*(beta - c1*predators)",
            "predators": "predators*(c2*prey - alpha)",
        },
        initial={"prey": 160, "predators": 150},
    )
