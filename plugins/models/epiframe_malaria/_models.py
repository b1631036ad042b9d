"""Ross's model, and the Ross–Macdonald model on patches between which people move.

x is the infected share of people and y that of mosquitoes. Repellent u lets through the share
w = 1 - κu of bites.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe_malaria._settings import declare, patch_labels, scenario_values, states


def ross() -> ef.Model:
    """Malaria in one place, with repellent and insecticide as levers."""
    w = "(1 - efficacy*repellent)"
    human_infection = f"(1 - humans)*{w}*beta_vh*(biting*mosquito_count/residents)*mosquitoes"
    mosquito_infection = f"(1 - mosquitoes)*{w}*beta_hv*biting*humans"
    return ef.Model(
        "ross",
        description="Malaria in one place, with repellent and insecticide as levers.",
        states=states(),
        params=declare(
            beta_vh=0.5,
            beta_hv=0.1,
            biting=0.12,
            mosquito_count=2e5,
            residents=1e4,
            recovery=1 / 14,
            mosquito_death=0.1,
            efficacy=0.44,
            repellent=0,
            insecticide=0,
        ),
        flows=[
            ef.Flow(None, "humans", human_infection, name="human_infection"),
            ef.Flow("humans", None, "recovery*humans"),
            ef.Flow(None, "mosquitoes", mosquito_infection, name="mosquito_infection"),
            ef.Flow("mosquitoes", None, "(mosquito_death + insecticide)*mosquitoes"),
        ],
        infected=["humans", "mosquitoes"],
        initial={"humans": 0.01},
    )


def time_shares(p: Any) -> Any:
    """p_ij, the share of their time that residents of i spend in j: `stay` at home, and the rest
    in proportion to `away`. Those with nowhere to go stay at home.
    """
    home = np.eye(len(p.stay))
    away = p.away * (1 - home)
    total = away.sum(axis=1, keepdims=True)
    elsewhere = away / jnp.where(total > 0, total, 1) + home * (total == 0)
    return p.stay[:, None] * home + (1 - p.stay[:, None]) * elsewhere


def bites_per_person(p: Any, residents: Any) -> Any:
    """a_j·p_ij / H_j: how often one mosquito of j bites one resident of i."""
    shares = time_shares(p)
    present = residents @ shares
    return p.biting * shares / jnp.where(present > 0, present, 1)


def infected_humans(y: Any, p: Any, residents: Any, mosquitoes: Any) -> Any:
    w = 1 - p.efficacy * p.repellent
    infectious = jnp.exp(-p.mosquito_death * p.incubation) * mosquitoes * y.mosquitoes
    return (1 - y.humans) * w * p.beta_vh * (bites_per_person(p, residents) @ infectious)


def infected_mosquitoes(y: Any, p: Any, residents: Any) -> Any:
    w = 1 - p.efficacy * p.repellent
    bites = bites_per_person(p, residents)
    return (1 - y.mosquitoes) * p.beta_hv * ((residents * w * y.humans) @ bites)


def ross_macdonald(patches: int | Sequence[Any] = 2, scenario: int = 1) -> ef.Model:
    """Malaria on patches: people travel and mosquitoes stay put.

    Args:
        patches: How many, or their labels.
        scenario: 1, 2 or 3. Each gives values for two patches, which further patches take in turn.
    """
    labels = patch_labels(patches)
    count = len(labels)
    by_patch, initial = scenario_values(scenario, count)

    def human_infection(t: Any, y: Any, p: Any) -> Any:
        return infected_humans(y, p, p.residents, p.mosquito_count)

    def mosquito_infection(t: Any, y: Any, p: Any) -> Any:
        return infected_mosquitoes(y, p, p.residents)

    return ef.Model(
        "ross_macdonald",
        description="Malaria on patches: people travel and mosquitoes stay put.",
        coords={"patch": labels},
        states=states("patch"),
        params=declare(
            beta_vh=0.5,
            beta_hv=0.1,
            incubation=10,
            repellent=np.zeros(count),
            away=(1 - np.eye(count)) / max(count - 1, 1),
            **by_patch,
        ),
        flows=[
            ef.Flow(None, "humans", human_infection, name="human_infection"),
            ef.Flow("humans", None, "recovery*humans"),
            ef.Flow(None, "mosquitoes", mosquito_infection, name="mosquito_infection"),
            ef.Flow("mosquitoes", None, "mosquito_death*mosquitoes"),
        ],
        infected=["humans", "mosquitoes"],
        initial=initial,
    )
