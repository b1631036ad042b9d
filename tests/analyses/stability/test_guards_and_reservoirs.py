"""Models as people write them: with guards at 0, pathogen beside hosts, and neutral strains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef

GUARDS = {
    "maximum": lambda I: jnp.maximum(I, 0),
    "clip": lambda I: jnp.clip(I, 0, 1),
    "where": lambda I: jnp.where(I > 0, I, 0.0),
    "minimum": lambda I: -jnp.minimum(0, -I),
    "abs": jnp.abs,
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "max": lambda I: jnp.array([I, 0]).max(),
    "scatter": lambda I: jnp.zeros(2).at[0].max(I)[0],
    "clamp": lambda I: jax.lax.clamp(0.0, I, 1.0),
    "sign": lambda I: I * jnp.sign(I),
    "sort": lambda I: jnp.sort(jnp.array([I, 0]))[1],
    "loop": lambda I: jax.lax.fori_loop(0, 2, lambda _, x: jnp.maximum(x, 0), I),
}


def sirs(force, **params):
    return ef.Model(
        "guarded",
        list("SIR"),
        {"beta": 0.3, **params},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * force(y.I, p)),
            ef.Flow("I", "R", lambda t, y, p: 0.2 * y.I),
            ef.Flow("R", "S", lambda t, y, p: 0.1 * y.R),
        ],
        infected=["I"],
        initial={"S": 0.99, "I": 0.01},
    )


@pytest.mark.parametrize("guard", GUARDS)
def test_a_guard_is_differentiated_from_inside_and_keeps_its_value(guard):
    model = sirs(lambda I, p: GUARDS[guard](I))

    def rate(I):
        return model.system.rhs(0.0, jnp.array([1, I, 0]), model.theta)[1]

    assert rate(0.0) == 0
    assert [jax.jacfwd(rate)(0.0), jax.grad(rate)(0.0)] == pytest.approx([0.1, 0.1])


def test_a_guard_changes_no_analysis():
    model = sirs(lambda I, p: jnp.maximum(I, 0))
    number = ef.analyse("r0", model)
    assert [number.reproduction_number, *number.elasticity] == pytest.approx([1.5, 1])
    assert ef.analyse("equilibria", model).stable.values.tolist() == [False, True]
    edge = ef.analyse("threshold", model, param="beta", bounds=(0.1, 1))
    assert (edge.value, edge.direction) == (pytest.approx(0.2), "forward")
    diagram = ef.analyse("continuation", model, param="beta", bounds=(0.1, 1))
    crossing = diagram.beta[diagram.bifurcation == "transcritical"]
    assert np.unique(crossing.round(9)).tolist() == [0.2]


def test_a_parameter_without_a_derivative_spoils_no_other_elasticity():
    with pytest.warns(ef.EpiframeWarning, match="no derivative in q"):
        ds = ef.analyse("r0", sirs(lambda I, p: I**p.q, q=1))
    np.testing.assert_allclose(ds.elasticity, [1, np.nan], 1e-8)


@pytest.mark.parametrize("shedding", [10, 0.2, 0.05])
def test_pathogen_is_not_returned_to_the_hosts(shedding):
    def incidence(t, y, p):
        return {"I": 1e-6 * y.S * y.B}

    def rhs(t, y, p):
        new = incidence(t, y, p)["I"]
        return {"S": -new, "I": new - 0.2 * y.I, "B": shedding * y.I - 0.5 * y.B}

    start = {"S": 1e4, "B": 1e3}
    model = ef.Model(
        "reservoir", list("SIB"), rhs=rhs, new_infections=incidence, infected=["I", "B"]
    ).with_initial(**start)
    if shedding < 0.2:  # B may as well be a later stage that a quarter of the hosts reach.
        with pytest.raises(ef.InputError, match="at="):
            ef.analyse("r0", model)
    else:  # B gains just what I loses only if it is such a stage.
        assert ef.analyse("r0", model).S.item() == pytest.approx(1e4 if shedding > 0.2 else 1.1e4)


def test_one_case_among_millions_need_not_say_where_it_came_from():
    flows = [
        ef.Flow("S", "I", lambda t, y, p: 0.5e-7 * y.S * y.I),
        ef.Flow("V", "I", lambda t, y, p: 0.1e-7 * y.V * y.I),
        ef.Flow("I", "R", lambda t, y, p: 0.2 * y.I),
    ]
    start = {"S": 5e6, "V": 5e6, "I": 1}
    model = ef.Model("leaky", list("SVIR"), flows=flows, infected=["I"], initial=start)
    assert ef.analyse("r0", model).reproduction_number == pytest.approx(1.5, rel=1e-6)


def test_the_ends_of_a_continuum_are_part_of_it():
    def rhs(t, y, p):
        growth = 0.5 * y.S - 0.21
        return {
            "S": 0.01 * (1 - y.S) - 0.5 * y.S * (y.I + y.J),
            "I": growth * y.I,
            "J": growth * y.J,
        }

    start = {"S": 0.98, "I": 0.01, "J": 0.01}
    model = ef.Model("neutral", list("SIJ"), rhs=rhs, infected=["I", "J"], initial=start)
    assert ef.analyse("equilibria", model).kind.values.tolist() == ["saddle", "continuum"]


def test_models_that_differ_only_in_a_rule_for_derivatives_are_told_apart():
    for slope in (3, 1):
        force = jax.custom_jvp(lambda I: I * 1.0)
        force.defjvp(lambda x, dx, slope=slope: (x[0], slope * dx[0]))
        found = ef.analyse("r0", sirs(lambda I, p, force=force: force(I)))
        assert found.reproduction_number == pytest.approx(1.5 * slope)


def test_a_rate_without_a_forward_derivative_says_so():
    force = jax.custom_vjp(lambda I: 2 * I)
    force.defvjp(lambda I: (2 * I, None), lambda _, slope: (2 * slope,))
    with pytest.raises(ef.InputError, match="custom_jvp in its place"):
        ef.analyse("r0", sirs(lambda I, p: force(I)))
    flows = [ef.Flow(None, "I", lambda t, y, p: jnp.hypot(y.I, y.I) * jnp.linalg.norm(y.I[None]))]
    model = ef.Model("m", ["I"], flows=[*flows, ef.Flow("I", None, "I")], infected=["I"])
    with pytest.raises(ef.InputError, match="no finite derivative"):
        ef.analyse("r0", model.with_initial(I=0.1))
