"""What the malaria models' parameters mean, and their values in each scenario."""

from collections.abc import Iterable
from numbers import Integral
from string import ascii_uppercase
from typing import Any

import numpy as np

import epiframe as ef

SHARE = (0, 1)
POSITIVE = (0, None)

# Each parameter's long name, bounds and units.
MEANINGS = {
    "beta_vh": ("chance that a bite infects a person", SHARE, ""),
    "beta_hv": ("chance that a bite infects a mosquito", SHARE, ""),
    "incubation": ("incubation period in the mosquito", POSITIVE, "{time}"),
    "biting": ("biting rate", POSITIVE, "1/{time}"),
    "mosquito_count": ("number of mosquitoes", POSITIVE, ""),
    "mosquito_death": ("death rate of mosquitoes", POSITIVE, "1/{time}"),
    "residents": ("number of residents", POSITIVE, ""),
    "recovery": ("recovery rate", POSITIVE, "1/{time}"),
    "efficacy": ("efficacy of repellent", SHARE, ""),
    "repellent": ("repellent coverage", SHARE, ""),
    "insecticide": ("death rate from insecticide", POSITIVE, "1/{time}"),
    "human_death": ("birth and death rate of people", POSITIVE, "1/{time}"),
    "migrants": ("people who leave a patch of the usual size", POSITIVE, "1/{time}"),
    "stay": ("share of time spent at home", SHARE, ""),
    "away": ("split of the time spent away", POSITIVE, ""),
}

SCENARIOS = {
    1: {
        "biting": (0.12, 0.18),
        "mosquito_count": (6e7, 1.6e8),
        "mosquito_death": (1 / 21, 1 / 15),
        "residents": (8e6, 2e7),
        "recovery": (1 / 14, 1 / 14),
        "efficacy": 0.44,
        "stay": (0.85, 0.85),
        "humans": (0.0572, 0.048),
        "mosquitoes": (0.052, 0.044),
    },
    2: {
        "biting": (0.158, 0.159),
        "mosquito_count": (17311900, 29888700),
        "mosquito_death": (0.032, 0.046),
        "residents": (9377980, 4467650),
        "recovery": (0.0627, 0.0576),
        "efficacy": 0.37,
        "stay": (0.99, 0.9),
        "humans": (0.0572, 0.048),
        "mosquitoes": (0.052, 0.044),
    },
    3: {
        "biting": (0.15, 0.24),
        "mosquito_count": (7320950, 4695340),
        "mosquito_death": (0.0397, 0.0335),
        "residents": (755440, 3945290),
        "recovery": (0.0735, 0.0622),
        "efficacy": 0.38,
        "stay": (0.93, 0.85),
        "humans": (0.02, 0.015),
        "mosquitoes": (0.04, 0.03),
    },
}


def states(*dims: str) -> dict[str, ef.State]:
    return {
        name: ef.State(dims=dims, bounds=SHARE, units="share", long_name=f"infected {name}")
        for name in ("humans", "mosquitoes")
    }


def totals(*dims: str) -> dict[str, ef.State]:
    meanings = {"population": "people", "abundance": "mosquitoes"}
    return {
        name: ef.State(dims=dims, long_name=f"{meaning} over their usual number")
        for name, meaning in meanings.items()
    }


def declare(**values: Any) -> dict[str, ef.Param]:
    """Parameters with these values. A vector runs along the patches, and a matrix between them."""
    params = {}
    for name, value in values.items():
        long_name, bounds, units = MEANINGS[name]
        dims = ("patch",) * np.ndim(value)
        params[name] = ef.Param(value, dims=dims, bounds=bounds, units=units, long_name=long_name)
    return params


def scenario_values(scenario: Any, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A scenario's parameters and its start, for `count` patches."""
    if not isinstance(scenario, Integral) or scenario not in (1, 2, 3):
        raise ef.InputError(f"scenario must be 1, 2 or 3, but is {scenario!r:.80}.")
    values = {
        name: np.resize(value, count) if isinstance(value, tuple) else value
        for name, value in SCENARIOS[int(scenario)].items()
    }
    initial = {name: values.pop(name) for name in ("humans", "mosquitoes")}
    return values, initial


def patch_labels(patches: Any) -> list[Any]:
    """The labels given, or as many of A, B, ..., Z, AA, AB, ... as were asked for."""
    labels = []
    if isinstance(patches, Integral) and not isinstance(patches, bool):
        labels = [_letters(index) for index in range(int(patches))]
    elif isinstance(patches, Iterable) and not isinstance(patches, str):
        labels = list(patches)
    if not labels:
        raise ef.InputError(
            f"patches must be a count of at least 1, or a list of labels, but is {patches!r:.80}."
        )
    return labels


def _letters(index: int) -> str:
    before, last = divmod(index, len(ascii_uppercase))
    return (_letters(before - 1) if before else "") + ascii_uppercase[last]
