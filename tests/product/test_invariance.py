"""Answers do not depend on how a model is written down.

Each model is rewritten as an `rhs` with its states in another order, with a counter, and with units
of its own for each state and for time. Then its inoculum changes. `EPIFRAME_CAMPAIGN=first:last`
tries those seeds in place of the few here.
"""

import os
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef

SEEDS = range(*map(int, os.environ.get("EPIFRAME_CAMPAIGN", "0:4").split(":")))
BUILT_IN = {
    "tuberculosis": ("gamma0", (0.01, 0.5)),
    "ross_macdonald": ("beta_vh", (0.001, 1)),
}


def generated(seed):
    """A compartment model, with its parameter to vary and that one's range."""
    random = np.random.default_rng(seed)
    size = 10.0 ** random.integers(0, 10)
    births = random.choice(["none", "constant", "balanced", "logistic"])
    contact = random.choice(["mass", "standard", "saturated", "water", "vector"])
    latent, wanes, kills, treated, vaccinates = random.random(5) < [0.6, 0.5, 0.4, 0.4, 0.3]
    hosts = ["S", *["E"] * int(latent), "I", "R", *["V"] * int(vaccinates)]
    others = {"water": ["W"], "vector": ["U", "W"]}.get(contact, [])
    params = {name: 10 ** random.uniform(-1.5, 0) for name in ("gamma", "sigma", "decay")}
    params |= {name: 10 ** random.uniform(-4, -2) for name in ("mu", "omega", "nu", "alpha")}
    params["beta"] = beta = params["gamma"] * random.uniform(3, 6)

    def total(y):
        return sum(y[name] for name in hosts)

    def infection(t, y, p):
        if others:
            return p.beta * y.S * y.W / size
        crowd = {"mass": size, "standard": total(y), "saturated": size + 3 * y.I}[contact]
        return p.beta * y.S * y.I / crowd

    def leaves(source, target, rate):
        return ef.Flow(source, target, lambda t, y, p: p[rate] * y[source])

    flows = [ef.Flow("S", hosts[1], infection), leaves("I", "R", "gamma")]
    flows += [leaves("E", "I", "sigma")] * int(latent) + [leaves("R", "S", "omega")] * int(wanes)
    flows += [leaves("I", None, "alpha")] * int(kills and births != "balanced")
    flows += [leaves("S", "V", "nu"), leaves("V", "S", "decay")] * int(vaccinates)
    if treated:
        flows += [ef.Flow("I", "R", lambda t, y, p: p.gamma * y.I / (1 + 3e3 * y.I / size))]
    if births != "none":
        born = {
            "constant": lambda t, y, p: p.mu * size,
            "balanced": lambda t, y, p: p.mu * total(y),
            "logistic": lambda t, y, p: p.mu * total(y) * (3 - 2 * total(y) / size),
        }
        flows += [ef.Flow(None, "S", born[births]), *(leaves(name, None, "mu") for name in hosts)]
    if contact == "water":
        flows += [ef.Flow(None, "W", lambda t, y, p: p.decay * y.I), leaves("W", None, "decay")]
    if contact == "vector":
        flows += [
            ef.Flow("U", "W", lambda t, y, p: p.decay * y.U * y.I / size),
            leaves("W", "U", "decay"),
        ]
    infected = [name for name in ("E", "I", "W") if name in hosts + others]
    start = {"S": 0.999 * size, "I": 0.001 * size} | ({"U": size} if "U" in others else {})
    model = ef.Model("made", hosts + others, params, flows=flows, infected=infected, initial=start)
    return model, "beta", (beta / 50, beta)


class Rewritten:
    """`model` as it might have been written. `back` undoes that on a result."""

    def __init__(self, model, random):
        system, states = model.system, model.system.states
        self.names, self.pace = states.names, 10 ** random.uniform(-4, 4)
        self.units = units = 10 ** random.uniform(-9, 9, states.size)

        def rewritten(rates, only):
            def function(t, y, p):
                theta = jnp.concatenate([jnp.ravel(p[field.name]) for field in system.params])
                flat = jnp.stack([y[name] for name in self.names]) / units
                changes = self.pace * units * rates(t, flat, theta)
                found = {name: changes[k] for k, name in enumerate(self.names) if only[k]}
                return found | ({"counter": flat.sum()} if only.all() else {})

            return function

        order = random.permutation(states.size)
        bounds = np.array([states.lower, states.upper]) * units
        self.model = ef.Model(
            "rewritten",
            {self.names[k]: ef.State(bounds=tuple(bounds[:, k])) for k in order}
            | {"counter": ef.State()},
            model.arguments["params"],
            rhs=rewritten(system.rhs, np.ones(states.size, bool)),
            new_infections=lambda t, y, p: {
                name: rate
                for name, rate in rewritten(system.new_infections, system.infected)(t, y, p).items()
                if name != "counter"
            },
            infected=np.array(self.names)[system.infected].tolist(),
            coords=model.arguments["coords"],
            initial=dict(zip(self.names, model.start() * units, strict=True)),
        )

    def states(self, ds):
        return np.stack([ds[name].values for name in self.names], axis=-1) / self.units


def states_of(model, ds):
    parts = [ds[field.name].transpose(..., *field.dims) for field in model.system.states]
    lead = ds["stable"].shape if "stable" in ds else ()
    return np.concatenate([part.values.reshape(*lead, -1) for part in parts], axis=-1)


def answers(model, param, bounds, states, pace=1.0):
    """What must not change, in the original units."""
    found = {}
    steady = ef.analyse("equilibria", model)
    rows = states(steady)
    order = np.lexsort((rows / np.abs(rows).max(axis=0).clip(1e-300)).astype(np.float32).round(5).T)
    isolated = order[steady.kind.values[order] != "continuum"]
    found["equilibria"] = rows[isolated]
    found["kinds"] = steady.kind.values[order]
    found["stable"] = steady.stable.values[order]
    found["growth"] = steady.eigenvalue_real.values[isolated, 0] / pace
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*at the start is")
        number = ef.analyse("r0", model)
    found["r0"] = number.reproduction_number.values
    found["elasticities"] = 10 + number.elasticity.values  # Most are 0 but for round-off.
    edge = ef.analyse("threshold", model, param=param, bounds=bounds)
    found["threshold"], found["direction"] = edge.value.values, edge.direction.values
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The epidemic is closed")
        diagram = ef.analyse("continuation", model, param=param, bounds=bounds)
    special = diagram.isel(point=diagram.bifurcation != "").sortby(param)
    found["special"], found["places"] = special.bifurcation.values, special[param].values
    return found


def assert_same(got, wanted):
    for key, value in wanted.items():
        if value.dtype.kind == "f":
            np.testing.assert_allclose(got[key], value, rtol=1e-6, err_msg=key)
        else:
            np.testing.assert_array_equal(got[key], value, err_msg=key)


@pytest.mark.parametrize("case", [*SEEDS, *BUILT_IN])
def test_steady_answers_do_not_depend_on_the_writing_or_the_inoculum(case):
    model, *varied = (ef.model(case), *BUILT_IN[case]) if case in BUILT_IN else generated(case)
    random = np.random.default_rng(list(str(case).encode()))
    wanted = answers(model, *varied, lambda ds: states_of(model, ds))
    assert wanted["places"][wanted["special"] == "transcritical"] == pytest.approx(
        [wanted["threshold"].item()]
    )
    other = Rewritten(model, random)
    assert_same(answers(other.model, *varied, other.states, other.pace), wanted)

    start, infected = model.start(), model.system.infected
    for share in (1e-12, 1e-1):
        seeded = np.where(infected, start / start[infected].sum(), 0)
        seeded *= share * (
            start[0] + start[infected].sum() if case not in BUILT_IN else start.max()
        )
        seeded += np.where(infected, 0, start)
        if case not in BUILT_IN:  # The first cases were susceptibles.
            seeded[0] += start[infected].sum() - seeded[infected].sum()
        again = other.model.with_initial(
            **dict(zip(other.names, seeded * other.units, strict=True))
        )
        assert_same(answers(again, *varied, other.states, other.pace), wanted)


@pytest.mark.parametrize("seed", SEEDS)
def test_paths_do_not_depend_on_the_writing_or_the_output_times(seed):
    model = generated(seed)[0].with_params(mu=0, omega=0)
    other = Rewritten(model, np.random.default_rng(seed))
    wanted, got = (ef.analyse("outbreak", each, state="I") for each in (model, other.model))
    unit = other.units[other.names.index("I")]
    np.testing.assert_allclose(got.peak / unit, wanted.peak, rtol=1e-6)
    np.testing.assert_allclose(got.peak_time * other.pace, wanted.peak_time, rtol=1e-6)
    np.testing.assert_allclose(other.states(got)[0], wanted.S, rtol=1e-6)

    span = 3 * wanted.peak_time.item() + 1
    dense = ef.simulate(model, np.linspace(0, span, 501)).isel(time=-1)
    sparse = ef.simulate(other.model, [0, span / other.pace]).isel(time=-1)
    np.testing.assert_allclose(other.states(sparse), states_of(model, dense), rtol=1e-6)
