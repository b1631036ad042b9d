"""Problems whose kernels are known, each as a model, its options and the exact answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest

import epiframe as ef


@dataclass
class Case:
    model: ef.Model
    options: dict
    exact: Callable | None = None
    volume: float = np.nan
    solved: dict = field(default_factory=dict)

    def solve(self, **changes):
        return ef.analyse("viability", self.model, **self.options | changes)

    def kernel(self, scheme="semi_lagrangian"):
        """The result at default settings, shared between tests."""
        if scheme not in self.solved:
            self.solved[scheme] = self.solve(scheme=scheme)
        return self.solved[scheme]

    def wrong(self, kernel):
        exact = self.exact(kernel).broadcast_like(kernel.viable)
        return float((kernel.viable != exact).sum() / exact.sum())


def toy(rhs, states, **params):
    free = {name: ef.State(bounds=(None, None)) for name in states}
    return ef.Model("toy", free, params or {"u": 0.0}, rhs=rhs)


def braking(count):
    return Case(
        toy(lambda t, y, p: {"x": y.v, "v": p.u}, "xv"),
        {
            "grid": {"x": np.linspace(-1.21, 1.21, count), "v": np.linspace(-2.4, 2.4, count)},
            "controls": {"u": (-1, 1)},
            "constraint": lambda t, y, p: abs(y.x) - 1,
        },
        lambda k: (abs(k.x) <= 1) & (abs(k.x + k.v * abs(k.v) / 2) <= 1),
        16 / 3,
    )


def hospital(count):
    def room(S):
        beyond = np.maximum(S, 0.5)
        return 0.1 - (beyond - 0.5 - 0.5 * np.log(beyond / 0.5))

    return Case(
        ef.model("sir"),
        {
            "grid": {"S": np.linspace(0, 1, count), "I": np.linspace(0, 0.121, count)},
            "controls": {"beta": (0.4, 0.5)},
            "caps": {"I": 0.1},
        },
        lambda k: (k.I == 0) | (room(k.S) >= k.I),
        np.maximum(room((np.arange(100_000) + 0.5) / 100_000), 0).mean(),
    )


def unstable(count):
    axis = np.linspace(-2.21, 2.21, count)
    return Case(
        toy(lambda t, y, p: {"x": y.x + p.u, "y": -y.y}, "xy"),
        {
            "grid": {"x": axis, "y": axis},
            "controls": {"u": (-1, 1)},
            "constraint": lambda t, y, p: (abs(y.x) - 2, abs(y.y) - 2),
        },
        lambda k: (abs(k.x) <= 1) & (abs(k.y) <= 2),
        8.0,
    )


def malaria(count, scenario=1, **params):
    most, caps = {
        1: ([0.15, 0.3], [0.1, 0.14]),
        2: ([0.39, 0.12], [0.065, 0.12]),
        3: ([0.35, 0.3], [0.09, 0.09]),
    }[scenario]
    grid = {
        "humans_A": np.linspace(0, caps[0] + 0.01, count),
        "humans_B": np.linspace(0, caps[1] + 0.01, count),
        "mosquitoes": np.linspace(0, 0.1, count),
    }
    return Case(
        ef.model("ross_macdonald", scenario=scenario, **params),
        {"grid": grid, "controls": {"repellent": (0, most)}, "caps": {"humans": caps}},
    )


@pytest.fixture(scope="session")
def case():
    """`case(name, nodes on each axis)`"""
    builders = {f.__name__: f for f in (braking, hospital, unstable, malaria)}
    return cache(lambda name, count, **options: builders[name](count, **options))


@pytest.fixture(name="toy")
def toy_fixture():
    return toy
