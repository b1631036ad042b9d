"""What the core reads from the equations, against JAX's derivatives and sums done by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef
from epiframe._plugins import _registry

MODELS = [ef.model(name) for name in sorted(_registry.everything("model"))]
CONTACTS = np.array([[1.0, 2, 0], [0, 1, 0], [0, 3, 1]])


def of_rates(rhs, states="xyz", **params):
    return ef.Model("m", list(states), params, rhs=rhs)


def groups(rate):
    return ef.Model(
        "groups",
        {"x": ef.State(dims="g"), "z": ef.State()},
        {"k": 2.0},
        rhs=lambda t, y, p: {"x": rate(y, p), "z": y.x[0]},
        coords={"g": list("abc")},
    )


def totals(model, absent=None):
    weights, complete = model.system.structure.conserved(model.theta, absent)
    assert complete.all()
    return weights[0] / np.abs(weights[0]).max(axis=1, keepdims=True, initial=0)


def test_expressions_are_in_the_names_of_the_model():
    structure = ef.model("sir").system.structure
    assert list(map(str, structure.flows)) == ["beta*S*I/N", "gamma*I"]
    assert str(structure.rates["I"]) == "beta*S*I/N - gamma*I"
    assert structure.rates["R"].names == {"gamma", "I"}
    assert [part.name for part in structure.flows[1].operands] == ["gamma", "I"]


def test_expressions_are_those_that_were_traced_and_not_what_a_function_says_later():
    rate = [3.0]
    model = of_rates(lambda t, y, p: {"x": -rate[0] * y.x}, "x")
    rate[0] = 5.0
    assert "-3*x" in str(model)


@pytest.mark.parametrize(
    "model",
    [
        *MODELS,
        groups(lambda y, p: p.k * (CONTACTS @ y.x)),
        groups(lambda y, p: y.x @ CONTACTS + jnp.where(np.array([True, False, False]), y.z, 0)),
        groups(lambda y, p: jnp.roll(y.x, 1) + y.x[np.array([0, 0, 2])] * np.array([0, 1, 1])),
        groups(lambda y, p: y.x.at[1].set(y.z) * y.x[1:].sum()),
    ],
    ids=lambda model: model.name,
)
def test_what_a_rate_reads_holds_the_pattern_of_the_jacobian(model):
    system, random = model.system, np.random.default_rng(0)
    y = random.uniform(0.1, 0.3, system.states.size)
    theta = random.uniform(0.1, 0.3, len(model.theta))
    pattern = np.asarray(jax.jit(jax.jacfwd(system.at_rest.rates))(y, theta) != 0)
    np.testing.assert_array_equal(system.structure.reads.toarray(), pattern)


@pytest.mark.parametrize("model", [m for m in MODELS if m.arguments["flows"]], ids=lambda m: m.name)
def test_a_flow_takes_from_its_source_and_gives_to_its_target(model):
    states, matrix, first = model.system.states, model.system.structure.stoichiometry.toarray(), 0
    for flow, rate in zip(model.arguments["flows"], model.system.structure.flows, strict=True):
        columns = matrix[:, first : (first := first + int(np.prod(rate.shape)))]
        for end, sign in ((flow.source, -1), (flow.target, 1)):
            places = [] if end is None else states.index(end).ravel().tolist()
            assert np.nonzero(columns == sign)[0].tolist() == places
    assert first == matrix.shape[1]


def test_counters_are_read_by_no_rate_but_a_counters():
    model = of_rates(lambda t, y, p: {"a": -y.a, "b": y.a, "c": y.b, "d": y.a - y.d}, "abcd")
    assert model.system.structure.counters.tolist() == [False, True, True, False]


def test_a_total_may_rest_on_terms_that_are_written_differently():
    def rates(t, y, p):
        n = y.x + y.y + y.z
        return {
            "x": p.c + p.mu * n - p.b * y.x * y.y / n - y.x * (p.mu + p.c / n),
            "y": y.y / (y.z + y.y + y.x) * (y.x * p.b - p.c) - (p.g + p.mu) * y.y,
            "z": p.g * y.y - p.mu * y.z - p.c * y.z / n,
        }

    np.testing.assert_allclose(totals(of_rates(rates, c=3, mu=0.01, b=0.7, g=0.1)), [[1, 1, 1]])


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_totals_follow_the_parameters_in_any_units(unit):
    def rates(t, y, p):
        return {"x": -y.x * jnp.exp(y.y), "y": p.k * y.x * jnp.exp(y.y) - p.leak * y.y}

    np.testing.assert_allclose(
        totals(of_rates(rates, "xy", k=unit, leak=0)), np.array([[unit, 1]]) / max(unit, 1)
    )
    assert not totals(of_rates(rates, "xy", k=unit, leak=1e-40)).size


def test_absent_states_leave_more_totals():
    model = ef.model("seirs")
    weights = totals(model, model.system.infected)
    assert sorted(weights.tolist()) == [[0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 1]]


def test_a_total_counts_what_is_in_transit():
    model = ef.model("sirs_waning").with_params(mu=0)
    np.testing.assert_allclose(totals(model), [[1, 1, model.params["gamma"]]])


def test_a_rate_that_cannot_be_read_still_works():
    def infection(t, y, p):
        return jax.lax.fori_loop(0, 2, lambda _, x: x * p.root, y.S * y.I)

    flows = [ef.Flow("S", "I", infection), ef.Flow("I", "S", lambda t, y, p: y.I)]
    model = ef.Model("loop", ["S", "I"], {"root": 2}, flows=flows, initial={"S": 0.9, "I": 0.1})
    weights, complete = model.system.structure.conserved(model.theta)
    assert (weights.tolist(), complete.tolist()) == ([[[1, 1]]], [False])
    assert model.system.structure.reads.toarray().all()
    assert "S + I" in str(model)
    np.testing.assert_allclose(np.sort(ef.analyse("equilibria", model).S), [0.25, 1])


def test_thousands_of_states_are_not_unrolled(monkeypatch):
    monkeypatch.setattr("epiframe._numerics._unroll.Scalars", None)
    count = 20_000
    model = ef.Model(
        "ring",
        dict.fromkeys("SI", ef.State(dims="patch")),
        flows=[
            ef.Flow("S", "I", lambda t, y, p: y.S * (y.I + jnp.roll(y.I, 1))),
            ef.Flow(None, "S", lambda t, y, p: 1.0),
        ],
        coords={"patch": np.arange(count)},
    )
    assert model.system.structure.reads.nnz == 6 * count
    assert model.system.structure.stoichiometry.nnz == 3 * count
    assert "S*(I + " in str(model)


def test_switches_are_found_with_what_they_read():
    def rates(t, y, p):
        season = jnp.where(t % 365 >= p.a, 1, 0) * jnp.where(p.a > 0, 1, 2)
        return {"x": season * jnp.minimum(y.x, 3) + (jnp.floor(y.x * t) > 2) + p.b}

    model = of_rates(rates, "x", a=1, b=1).with_params(b=ef.Schedule({0: 1, 5: 2}))
    found = {
        str(s.expression): (s.jumps, s.on_time, s.on_state) for s in model.system.structure.switches
    }
    assert found == {
        "t % 365": (True, True, False),
        "t % 365 >= a": (True, True, False),
        "min(x, 3)": (False, False, True),
        "floor(x*t)": (True, True, True),
    }
