"""Malaria where the numbers of people and mosquitoes change.

`population` n and `abundance` m are those numbers over `residents` and `mosquito_count`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe_malaria._models import infected_humans, infected_mosquitoes, ross, ross_macdonald
from epiframe_malaria._settings import declare, states, totals

HUMAN_DEATH = 1 / (60 * 365)


def ross_vectors() -> ef.Model:
    """Malaria in one place, where insecticide thins the mosquitoes too."""
    base = ross().arguments
    flows = list(base["flows"])
    infection = "(abundance - mosquitoes)*(1 - efficacy*repellent)*beta_hv*biting*humans"
    flows[2] = replace(flows[2], rate=infection)
    flows += [
        ef.Flow(None, "abundance", "mosquito_death"),
        ef.Flow("abundance", None, "(mosquito_death + insecticide)*abundance"),
    ]
    return _extended(
        base,
        name="ross_vectors",
        description="Malaria in one place, where insecticide thins the mosquitoes too.",
        states=states() | {"abundance": totals()["abundance"]},
        flows=flows,
        initial=base["initial"] | {"abundance": 1},
    )


def ross_macdonald_demography(patches: int | Sequence[Any] = 2, scenario: int = 1) -> ef.Model:
    """Malaria on patches, with births and deaths of people and mosquitoes.

    Args:
        patches, scenario: As in `ross_macdonald`.
    """
    base = ross_macdonald(patches, scenario).arguments

    def human_infection(t: Any, y: Any, p: Any) -> Any:
        return infected_humans(y, p, p.residents * y.population, p.mosquito_count * y.abundance)

    def mosquito_infection(t: Any, y: Any, p: Any) -> Any:
        return infected_mosquitoes(y, p, p.residents * y.population)

    return _extended(
        base,
        name="ross_macdonald_demography",
        description="Malaria on patches, with births and deaths of people and mosquitoes.",
        states=states("patch") | totals("patch"),
        params=base["params"] | declare(human_death=HUMAN_DEATH),
        flows=[
            ef.Flow(None, "humans", human_infection, name="human_infection"),
            ef.Flow("humans", None, "(recovery + human_death/population)*humans"),
            ef.Flow(None, "mosquitoes", mosquito_infection, name="mosquito_infection"),
            ef.Flow("mosquitoes", None, "mosquito_death*mosquitoes/abundance"),
            ef.Flow(None, "population", "human_death*(1 - population)"),
            ef.Flow(None, "abundance", "mosquito_death*(1 - abundance)"),
        ],
        initial=base["initial"] | {"population": 1, "abundance": 1},
    )


def ross_migration(scenario: int = 1) -> ef.Model:
    """Malaria on two patches between which people move for good. Mosquitoes are at rest.

    Args:
        scenario: As in `ross_macdonald`.
    """
    base = ross_macdonald(2, scenario).arguments
    other = np.array([[0.0, 1.0], [1.0, 0.0]])

    def human_infection(t: Any, y: Any, p: Any) -> Any:
        bites = (1 - p.efficacy * p.repellent) * p.biting
        gain = bites * p.beta_hv * y.humans
        infectious = jnp.exp(-p.mosquito_death * p.incubation) * gain / (gain + p.mosquito_death)
        density = p.mosquito_count / (p.residents * y.population)
        return (1 - y.humans) * bites * p.beta_vh * density * infectious

    def mixing(t: Any, y: Any, p: Any) -> Any:
        arriving = p.migrants * (other @ y.population) / (p.residents * y.population)
        return arriving * (other @ y.humans - y.humans)

    def moving(t: Any, y: Any, p: Any) -> Any:
        return p.migrants * (other @ y.population - y.population) / p.residents

    params = {name: x for name, x in base["params"].items() if name not in ("stay", "away")}
    return _extended(
        base,
        name="ross_migration",
        description="Malaria on two patches between which people move for good.",
        states={"humans": states("patch")["humans"], "population": totals("patch")["population"]},
        params=params | declare(human_death=HUMAN_DEATH, migrants=20_000),
        flows=[
            ef.Flow(None, "humans", human_infection, name="human_infection"),
            ef.Flow(None, "humans", mixing),
            ef.Flow("humans", None, "(recovery + human_death/population)*humans"),
            ef.Flow(None, "population", "human_death*(1 - population)"),
            ef.Flow(None, "population", moving),
        ],
        infected=["humans"],
        new_infections=["human_infection"],
        initial={"humans": base["initial"]["humans"], "population": 1},
    )


def _extended(base: dict[str, Any], **changes: Any) -> ef.Model:
    return ef.Model(**base | changes)
