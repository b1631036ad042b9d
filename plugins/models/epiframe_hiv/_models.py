"""HIV with an imperfect vaccine and treatment: in shares, with a delay, and in head counts."""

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


# The force of infection, in a population of 1.
FORCE = "c*(beta0*infected + beta1*infected_vaccinated + beta2*treated)"
ACTIVE = "(mature_susceptible + mature_vaccinated + (infected + infected_vaccinated + treated))"


def flows(x0: str, x1: str, births: str, force: str, loss: str) -> list[ef.Flow]:
    """The flows of all three models. `x0` and `x1` name the two uninfected groups who count."""
    return [
        ef.Flow(None, "susceptible", births),
        ef.Flow("susceptible", "vaccinated", f"phi*{x0}", name="vaccination"),
        ef.Flow("susceptible", "infected", f"{force}*{x0}", name="infection"),
        ef.Flow("vaccinated", "infected_vaccinated", f"gamma_e*({force})*{x1}", "breakthrough"),
        ef.Flow("infected", "treated", "alpha*infected"),
        ef.Flow("infected_vaccinated", "treated", "sigma*infected_vaccinated"),
        ef.Flow("susceptible", None, f"{loss}*{x0}"),
        ef.Flow("vaccinated", None, f"{loss}*{x1}"),
        *(ef.Flow(state, None, f"{loss}*{state}") for state in INFECTED),
    ]


def mature(stages: int | None, decay: str | float) -> dict[str, ef.Delay]:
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
        flows=flows("susceptible", "vaccinated", "b", FORCE, loss="b"),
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
        delays=mature(stages, decay="b - mu"),
        flows=flows("mature_susceptible", "mature_vaccinated", "b", FORCE, "b"),
        infected=INFECTED,
        initial=START,
        time_unit="year",
    )


def hiv_counts(stages: int | None = 1) -> ef.Model:
    """HIV and AIDS in head counts, with an optional maturation delay."""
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
                births=f"b*{ACTIVE}",
                force=f"{FORCE}/{ACTIVE}",
                loss="mu",
            ),
            ef.Flow("infected", "aids", "nu1*infected"),
            ef.Flow("infected_vaccinated", "aids", "nu2*infected_vaccinated"),
            ef.Flow("treated", "aids", "nu3*treated"),
            ef.Flow("aids", None, "delta*aids"),
        ],
        infected=INFECTED,
        initial={"susceptible": 900, "vaccinated": 50, "infected": 50},
        time_unit="year",
    )
