"""A new user's study of three models that epiframe does not ship, with no tuning."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epiframe as ef


def special(diagram, kind, name):
    return diagram[name][diagram.bifurcation == kind].values


def test_two_age_groups_with_a_contact_matrix():
    contacts, gamma = np.array([[12.0, 4.0], [2.0, 6.0]]), np.array([0.25, 0.2])
    model = ef.Model(
        "age_sis",
        coords={"age": ["young", "old"]},
        states={"I": ef.State(dims="age", bounds=(0, 1))},
        params={"q": 0.03, "contacts": contacts, "gamma": gamma, "u": 0},
        flows=[
            ef.Flow(None, "I", lambda t, y, p: (1 - p.u) * p.q * (1 - y.I) * (p.contacts @ y.I)),
            ef.Flow("I", None, lambda t, y, p: p.gamma * y.I),
        ],
        infected=["I"],
        initial={"I": 0.01},
    )
    r0 = ef.analyse("r0", model).reproduction_number
    steady = ef.analyse("equilibria", model)
    diagram = ef.analyse("continuation", model, param="q", bounds=(0.001, 0.05))
    grid = {"I_young": np.linspace(0, 0.33, 56), "I_old": np.linspace(0, 0.66, 56)}
    kernel = ef.analyse(
        "viability", model, grid=grid, controls={"u": (0, 0.2)}, caps={"I": [0.3, 0.6]}
    )

    radius = np.linalg.eigvals(contacts / gamma).max()
    assert r0 == pytest.approx(0.03 * radius)
    assert special(diagram, "transcritical", "q") == pytest.approx([1 / radius])

    def paths(starts, q, times):
        def rates(t, flat):
            I = flat.reshape(-1, 2)
            return (q * (1 - I) * (I @ contacts.T) - gamma * I).ravel()

        run = solve_ivp(rates, times[[0, -1]], starts.ravel(), t_eval=times, rtol=1e-9, atol=1e-12)
        return run.y.T.reshape(len(times), *starts.shape)

    assert steady.stable.values.tolist() == [False, True]
    settled = paths(np.full(2, 0.1), 0.03, np.array([0, 500]))[-1]
    assert steady.I[1].values == pytest.approx(settled, rel=1e-7)
    # The system is cooperative, so a start is viable if its path under the most control is safe.
    nodes = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1)
    safe = (paths(nodes, 0.8 * 0.03, np.arange(0, 200, 0.25)) <= [0.3, 0.6]).all(axis=(0, 3))
    assert (kernel.viable.values != safe).sum() <= 0.01 * safe.sum()


def test_a_leaky_vaccine_in_head_counts_has_a_backward_bifurcation():
    size, c, mu, theta, phi, sigma = 6e7, 1.0, 0.01, 0.01, 0.5, 0.1
    model = ef.Model(
        "leaky_vaccine",
        states=["S", "V", "I"],
        params={"beta": 5.0, "u": 0},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: (1 - p.u) * p.beta * y.S * y.I / size),
            ef.Flow("V", "I", lambda t, y, p: (1 - p.u) * sigma * p.beta * y.V * y.I / size),
            ef.Flow("I", "S", lambda t, y, p: (c + mu) * y.I),
            ef.Flow("S", "V", lambda t, y, p: phi * y.S),
            ef.Flow("V", "S", lambda t, y, p: (theta + mu) * y.V),
        ],
        infected=["I"],
        initial={"S": size - 100, "I": 100},
    )
    with pytest.warns(
        ef.EpiframeWarning, match="at the start is 4.95"
    ):  # Nobody is vaccinated yet.
        r0 = ef.analyse("r0", model).reproduction_number
    steady = ef.analyse("equilibria", model)
    edge = ef.analyse("threshold", model, param="beta", bounds=(1, 20))
    diagram = ef.analyse("continuation", model, param="beta", bounds=(1, 20))

    def quadratic(beta):
        """Its roots are the endemic shares (Kribs-Zaleta and Velasco-Hernández)."""
        leave, wane = c + mu, theta + mu
        middle = wane + sigma * phi + sigma * (leave - beta)
        return sigma * beta, middle, leave * (wane + phi) / beta - wane - sigma * phi

    critical = (c + mu) * (theta + mu + phi) / (theta + mu + sigma * phi)
    fold = brentq(lambda b: quadratic(b)[1] ** 2 - 4 * quadratic(b)[0] * quadratic(b)[2], 2, 7)
    assert r0 == pytest.approx(5 / critical)
    assert steady.I.values == pytest.approx([0, *size * np.sort(np.roots(quadratic(5)))], rel=1e-9)
    assert steady.stable.values.tolist() == [True, False, True]
    assert (edge.value, edge.direction) == (pytest.approx(critical), "backward")
    assert special(diagram, "fold", "beta") == pytest.approx([fold], rel=1e-8)


def test_caution_that_lags_behind_prevalence_brings_waves():
    model = ef.Model(
        "late_caution",
        states=["S", "I"],
        params={"beta": 0.6, "gamma": 0.2, "k": 30, "tau": 5},
        delays={"news": ef.Delay("I", "tau")},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: p.beta * jnp.exp(-p.k * y.news) * y.S * y.I),
            ef.Flow("I", "S", lambda t, y, p: p.gamma * y.I),
        ],
        infected=["I"],
        initial={"S": 0.999, "I": 0.001},
    )
    r0 = ef.analyse("r0", model).reproduction_number
    steady = ef.analyse("equilibria", model)
    diagram = ef.analyse("continuation", model, param="tau", bounds=(1, 15))

    # Small changes obey x' = -a·x - b·x(t - tau).
    endemic = brentq(lambda I: 0.6 * np.exp(-30 * I) * (1 - I) - 0.2, 0, 1)
    a, b = 0.2 * endemic / (1 - endemic), 0.2 * 30 * endemic
    frequency = np.sqrt(b**2 - a**2)
    assert r0 == pytest.approx(3)
    assert steady.I.values == pytest.approx([0, endemic])
    assert steady.stable.values.tolist() == [False, True]
    assert special(diagram, "hopf", "tau") == pytest.approx([np.arccos(-a / b) / frequency])
    assert special(diagram, "hopf", "frequency") == pytest.approx([frequency])
