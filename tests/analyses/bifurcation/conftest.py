from types import SimpleNamespace

import numpy as np
import pytest

import epiframe as ef


def _toy(states, rates, initial=None, **params):
    """A model on the whole line. `rates` takes the states and the parameters in order."""

    def rhs(t, y, p):
        values = rates(*(y[name] for name in states), *(p[name] for name in params))
        return dict(zip(states, values, strict=True))

    free = {name: ef.State(bounds=(None, None)) for name in states}
    return ef.Model("toy", free, params, rhs=rhs, initial=initial or {})


def _radial(x, y, growth, frequency=1.0):
    return x * growth - frequency * y, y * growth + frequency * x


def _bautin(x, y, m, a):
    square = x * x + y * y
    return _radial(x, y, m + a * square - square**2)


def _predation(t, y, p):
    eaten = y.prey * y.predators / (p.N + y.prey)
    return {
        "prey": p.rate * (y.prey * (1 - y.prey / (p.K * p.N)) - eaten),
        "predators": p.rate * (eaten - y.predators / 2),
    }


@pytest.fixture(scope="session")
def toy():
    return _toy


@pytest.fixture(scope="session")
def rows():
    """The rows of a result that carry a label."""
    return lambda ds, label: ds.isel(point=np.flatnonzero(ds.bifurcation.values == label))


@pytest.fixture(scope="session")
def labels():
    return lambda ds: sorted(label for label in ds.bifurcation.values if label)


@pytest.fixture(scope="session")
def vaccination():
    """Kribs-Zaleta and Velasco-Hernández's leaky vaccine. Births balance deaths, so N is kept."""

    def flow(source, target, rate):
        return ef.Flow(source, target, lambda t, y, p: p.rate * rate(y, p, y.S + y.I + y.V))

    return ef.Model(
        "vaccination",
        ["S", "I", "V"],
        {"N": 1.0, "rate": 1.0, "beta": 3.0, "phi": 0.5, "leak": 0.2},
        flows=[
            flow("S", "I", lambda y, p, N: p.beta * y.S * y.I / N),
            flow("V", "I", lambda y, p, N: p.leak * p.beta * y.V * y.I / N),
            flow("I", "S", lambda y, p, N: y.I),
            flow("S", "V", lambda y, p, N: p.phi * y.S),
            flow("V", "S", lambda y, p, N: 0.01 * y.V),
            flow(None, "S", lambda y, p, N: 0.01 * N),
            *(flow(name, None, lambda y, p, N, name=name: 0.01 * y[name]) for name in "SIV"),
        ],
        infected=["I"],
        initial=lambda p: {"S": p.N * (1 - 1e-10), "I": p.N * 1e-10},
    )


@pytest.fixture(scope="session")
def systems():
    """Models that several files use, built once so that they compile once."""
    return SimpleNamespace(
        radial=_radial,
        cusp=_toy("x", lambda x, m, k: [m + k * x - x**3], m=0.0, k=1.0),
        bautin=_toy("xy", _bautin, m=0.0, a=1.0),
        takens=_toy("xy", lambda x, y, b1, b2: [y, b1 + b2 * x + x * x - x * y], b1=0.0, b2=-1.0),
        lorenz=_toy(
            "xyz",
            lambda x, y, z, r, s: [s * (y - x), x * (r - z) - y, x * y - 8 / 3 * z],
            {"x": 1.0},
            r=28.0,
            s=10.0,
        ),
        # Rosenzweig and MacArthur: a Hopf point at K = 3, in any units N and 1/rate.
        predation=ef.Model(
            "predation",
            ["prey", "predators"],
            {"K": 4.0, "N": 1.0, "rate": 1.0},
            rhs=_predation,
            initial=lambda p: {"prey": p.N, "predators": p.N},
        ),
    )
