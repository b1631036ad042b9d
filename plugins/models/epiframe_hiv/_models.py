"""HIV with an imperfect vaccine and treatment: in shares, with a delay, and in head counts."""

from typing import Any

import epiframe as ef

STATES = {
    "susceptible": "susceptible",
    "vaccinated": "vaccinated",
    "infected": "infected",
    "infected_vaccinated": "infected though vaccinated",
    "treated": "under treatment",
}
INFECTED = ["infected", "infected_vaccinated", "treated"]
START = {"susceptible": 0.9, "vaccinated": 0.05, "infected": 0.05}


def rate(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, None), units="1/{time}", long_name=long_name)


def chance(value: float, long_name: str) -> ef.Param:
    return ef.Param(value, bounds=(0, 1), long_name=long_name)


def maturation(years: float) -> ef.Param:
    return ef.Param(years, bounds=(0, None), units="{time}", long_name="mean time to maturity")


PARAMS = {
    "b": rate(23, "birth rate"),
    "mu": rate(8, "natural death rate"),
    "phi": rate(0.3, "vaccination rate"),
    "c": rate(2500, "contact rate"),
    "gamma_e": chance(0.001, "relative susceptibility of the vaccinated"),
    "beta0": chance(0.01, "transmission per contact with the infected"),
    "beta1": chance(1e-4, "transmission per contact with the infected vaccinated"),
    "beta2": chance(0.005, "transmission per contact with the treated"),
    "alpha": rate(0.8, "treatment rate of the infected"),
    "sigma": rate(0.8, "treatment rate of the infected vaccinated"),
}


def force(y: Any, p: Any) -> Any:
    """The force of infection, in a population of 1."""
    return p.c * (p.beta0 * y.infected + p.beta1 * y.infected_vaccinated + p.beta2 * y.treated)


def flows(x0: str, x1: str, births: Any, pressure: Any, loss: str) -> list[ef.Flow]:
    """The flows of all three models. `x0` and `x1` name the two uninfected groups who count."""
    return [
        ef.Flow(None, "susceptible", births),
        ef.Flow("susceptible", "vaccinated", lambda t, y, p: p.phi * y[x0], name="vaccination"),
        ef.Flow(
            "susceptible", "infected", lambda t, y, p: pressure(y, p) * y[x0], name="infection"
        ),
        ef.Flow(
            "vaccinated",
            "infected_vaccinated",
            lambda t, y, p: p.gamma_e * pressure(y, p) * y[x1],
            name="breakthrough",
        ),
        ef.Flow("infected", "treated", lambda t, y, p: p.alpha * y.infected),
        ef.Flow("infected_vaccinated", "treated", lambda t, y, p: p.sigma * y.infected_vaccinated),
        ef.Flow("susceptible", None, lambda t, y, p: p[loss] * y[x0]),
        ef.Flow("vaccinated", None, lambda t, y, p: p[loss] * y[x1]),
        ef.Flow("infected", None, lambda t, y, p: p[loss] * y.infected),
        ef.Flow("infected_vaccinated", None, lambda t, y, p: p[loss] * y.infected_vaccinated),
        ef.Flow("treated", None, lambda t, y, p: p[loss] * y.treated),
    ]


def mature(stages: int | None, decay: Any) -> dict[str, ef.Delay]:
    return {
        "mature_susceptible": ef.Delay("susceptible", "tau", stages, decay),
        "mature_vaccinated": ef.Delay("vaccinated", "tau", stages, decay),
    }


def hiv() -> ef.Model:
    """HIV with vaccination and treatment, in shares of a growing population."""
    return ef.Model(
        "hiv",
        description="HIV with vaccination and treatment, in shares of a growing population.",
        states={
            name: ef.State(bounds=(0, 1), units="share", long_name=long_name)
            for name, long_name in STATES.items()
        },
        params=PARAMS,
        flows=flows("susceptible", "vaccinated", lambda t, y, p: p.b, force, loss="b"),
        infected=INFECTED,
        initial=START,
        time_unit="year",
    )


def hiv_delayed(stages: int | None = 1) -> ef.Model:
    """HIV in shares, where only those who survive to maturity count."""
    return ef.Model(
        "hiv_delayed",
        description="HIV in shares, where only those who survive to maturity count.",
        states={name: ef.State(long_name=long_name) for name, long_name in STATES.items()},
        params=PARAMS | {"tau": maturation(1)},
        delays=mature(stages, decay=lambda p: p.b - p.mu),
        flows=flows("mature_susceptible", "mature_vaccinated", lambda t, y, p: p.b, force, "b"),
        infected=INFECTED,
        initial=START,
        time_unit="year",
    )


def hiv_counts(stages: int | None = 1) -> ef.Model:
    """HIV and AIDS in head counts, with an optional maturation delay."""

    def active(y: Any) -> Any:
        return y.mature_susceptible + y.mature_vaccinated + sum(y[name] for name in INFECTED)

    return ef.Model(
        "hiv_counts",
        description="HIV and AIDS in head counts, with an optional maturation delay.",
        states={
            name: ef.State(units="people", long_name=long_name)
            for name, long_name in (STATES | {"aids": "with AIDS"}).items()
        },
        params=PARAMS
        | {
            "nu1": rate(1, "progression of the infected to AIDS"),
            "nu2": rate(1, "progression of the infected vaccinated to AIDS"),
            "nu3": rate(1, "progression of the treated to AIDS"),
            "delta": rate(18, "death rate with AIDS"),
            "tau": maturation(0),
        },
        delays=mature(stages, decay=0),
        flows=[
            *flows(
                "mature_susceptible",
                "mature_vaccinated",
                births=lambda t, y, p: p.b * active(y),
                pressure=lambda y, p: force(y, p) / active(y),
                loss="mu",
            ),
            ef.Flow("infected", "aids", lambda t, y, p: p.nu1 * y.infected),
            ef.Flow("infected_vaccinated", "aids", lambda t, y, p: p.nu2 * y.infected_vaccinated),
            ef.Flow("treated", "aids", lambda t, y, p: p.nu3 * y.treated),
            ef.Flow("aids", None, lambda t, y, p: p.delta * y.aids),
        ],
        infected=INFECTED,
        initial={"susceptible": 900, "vaccinated": 50, "infected": 50},
        time_unit="year",
    )
