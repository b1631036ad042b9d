"""Every solver locates switches: against closed forms, whatever the output times."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import epiframe as ef

ORDINARY = ["tsit5", "dopri8", "kvaerno5", "scipy", "diffrax"]
SOLVERS = ["tsit5", "kvaerno5", "scipy", "diffrax", "steps", "steps_stiff", "chain"]
FREE = ef.State(bounds=(None, None))


def model(solver, rhs, initial, **params):
    """For a delay solver, the model gains a delay that no rate reads."""
    delay = ef.Delay(next(iter(initial)), 7.0, 2 if solver == "chain" else None)
    delays = {} if solver in ORDINARY else {"unread": delay}
    states = dict.fromkeys(initial, FREE)
    return ef.Model("m", states, params, rhs=rhs, initial=initial, delays=delays)


def end(solver, time, rhs, initial, **params):
    run = ef.simulate(model(solver, rhs, initial, **params), [0, time], solver=solver)
    return [run[name][-1].item() for name in initial]


def pulses(t, y, p):
    return {
        "yearly": jnp.where((t % 365 >= 180) & (t % 365 < 180.01), 1, 0),
        "crest": jnp.sin(2 * np.pi * t / 365) > np.cos(1e-3),
        "window": 1.0 * ((t - 1000) * (1000.5 - t) > 0),
        "bell": jnp.exp(-(((t - 2000) / 0.01) ** 2)),
        "table": jnp.interp(t, np.array([0, 700, 700.1, 700.2]), np.array([0.0, 0, 1, 0])),
        "weekly": 1.0 * (t // 1 % 700 == 3),
    }


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_pulse_in_time_is_stepped_over(solver):
    names = "yearly", "crest", "window", "bell", "table", "weekly"
    got = end(solver, 3650, pulses, dict.fromkeys(names, 1.0))
    wanted = [0.1, 10 * 365e-3 / np.pi, 0.5, 0.01 * np.pi**0.5, 0.1, 6]
    np.testing.assert_allclose(np.array(got) - 1, wanted, rtol=2e-6)


def windows(t, y, p):
    return {
        "x": 1.0,
        "arc": 1 - y.x / 50,
        "narrow": jnp.where((y.x > 30) & (y.x < 30.001), 1, 0),
        "top": y.arc > 25 - 1e-2,
        "tent": jnp.maximum(0, 1 - abs(y.x - 70) / 0.01),
        "stairs": jnp.floor(y.x / 8),
    }


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_window_in_the_state_is_stepped_over(solver):
    start = {"x": 0, "arc": 0, "narrow": 1, "top": 1, "tent": 1, "stairs": 1}
    got = np.array(end(solver, 100, windows, start)[2:]) - 1
    np.testing.assert_allclose(got, [0.001, 2, 0.01, 8 * 66 + 4 * 12], rtol=1e-5)


def doses(t, y, p):
    """S is emptied at t = 1, and is held at 0 until the inflow outgrows the doses at t = 9."""
    given = jnp.where(y.S > 0, p.doses, 0)
    return {"S": t - given, "V": given}


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_path_slides_along_a_switch_and_leaves_it(solver):
    run = ef.simulate(model(solver, doses, {"S": 8.5, "V": 0}, doses=9), [0, 5, 12], solver=solver)
    np.testing.assert_allclose(run.S, [8.5, 0, 4.5], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(run.V, [0, 21, 76], rtol=1e-7)


@pytest.mark.parametrize("solver", ["tsit5", "scipy", "diffrax"])
def test_groups_slide_side_by_side_and_regrow_without_a_warning(solver):
    def given(t, y, p):
        return jnp.where(y.S > 0, 9, 0)

    groups = ef.Model(
        "groups",
        dict.fromkeys("SV", ef.State(dims="age")),
        flows=[ef.Flow(None, "S", lambda t, y, p: t), ef.Flow("S", "V", given)],
        coords={"age": list("abcd")},
        initial={"S": [8.5, 8.5, 8.5, 16]},
    )
    run = ef.simulate(groups, [0, 5, 12], solver=solver)
    np.testing.assert_allclose(run.S[1:], [[0] * 4, [4.5] * 4], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("solver", ["dopri8", "kvaerno5", "scipy", "steps"])
def test_a_lockdown_holds_prevalence_at_its_threshold(solver):
    """While it holds, S falls by gamma·I, and it ends where beta·S = gamma."""

    def rhs(t, y, p):
        infection = jnp.where(y.I > 0.05, 0.1, 0.6) * y.S * y.I
        return {"S": -infection, "I": jnp.where(y.I <= 0.05, 0.6, 0.1) * y.S * y.I - 0.2 * y.I}

    run = ef.simulate(model(solver, rhs, {"S": 0.99, "I": 0.01}), [0, 20, 50, 400], solver=solver)
    np.testing.assert_allclose(run.I[1:3], 0.05, rtol=1e-8)
    np.testing.assert_allclose(run.S[1] - run.S[2], 0.3, rtol=1e-7)
    last = run.S[-1].item()
    assert last - np.log(last) / 3 == pytest.approx(0.05 + 1 / 3 + np.log(3) / 3, rel=1e-7)


def test_a_threshold_that_jumps_leaves_a_slide_behind():
    def rhs(t, y, p):
        return {"x": -jnp.sign(y.x - jnp.where(t < 5, 1, 3)) + 0.5}

    run = ef.simulate(model("tsit5", rhs, {"x": 0}), [0, 4, 6, 9])
    np.testing.assert_allclose(run.x, [0, 1, 2.5, 3], rtol=1e-9)


def test_a_state_that_rests_on_an_edge_keeps_the_value_there():
    def rhs(t, y, p):
        return {"x": 0, "z": jnp.sign(y.x) + (y.x > 0) + (y.x < 0) + 4 * (y.x >= 0) + jnp.ceil(y.x)}

    assert end("tsit5", 2, rhs, {"x": 0, "z": 0}) == pytest.approx([0, 8])


def test_a_branch_may_be_undefined_past_its_edge():
    def rhs(t, y, p):
        return {"x": -1.0, "z": jnp.where(y.x > 0, jnp.sqrt(y.x), 0)}

    assert end("tsit5", 3, rhs, {"x": 1, "z": 0}) == pytest.approx([-2, 2 / 3], rel=1e-7)


@pytest.mark.parametrize("solver", ["steps", "steps_stiff"])
def test_a_switch_may_read_a_delay_or_be_delayed(solver):
    lagged = ef.Model(
        "lagged",
        dict.fromkeys("xzw", FREE),
        rhs=lambda t, y, p: {"x": 1, "z": (y.past > 20) & (y.past < 20.01), "w": y.pulse},
        delays={
            "past": ef.Delay("x", 5),
            "pulse": ef.Delay(lambda t, y, p: 1.0 * (t % 40 > 39.99), 3),
        },
    )
    run = ef.simulate(lagged, [0, 100], solver=solver)
    np.testing.assert_allclose([run.z[-1], run.w[-1]], [0.01, 0.03], rtol=1e-6)


@pytest.mark.parametrize("solver", ["tsit5", "diffrax", "steps"])
def test_derivatives_pass_through_the_time_of_a_switch(solver):
    def rhs(t, y, p):
        return {"x": jnp.where(t > p.day, 2, 1) * jnp.where(y.x > p.cap, 0.1, 1) * y.x}

    problem = ef.Batch(model(solver, rhs, {"x": 1}, day=0.5, cap=9.0)).problem([0, 4]).take(0)
    method = ef.Batch.solvers(problem, solver)[solver]

    def solved(theta):
        return method.solve(replace(problem, theta=theta)).y[-1, 0]

    def exact(theta):
        return theta[1] * jnp.exp(0.2 * (4 - (jnp.log(theta[1]) + theta[0]) / 2))

    got, wanted = (jax.jacfwd(f)(problem.theta) for f in (solved, exact))
    np.testing.assert_allclose(got, wanted, rtol=1e-6)


def test_a_batch_has_its_own_switch_times_in_each_run():
    def rhs(t, y, p):
        return {"x": jnp.exp(-(((t - p.day) / 0.01) ** 2))}

    for solver in ("tsit5", "steps"):
        bell = model(solver, rhs, {"x": 1}, day=1)
        run = ef.simulate(bell, [0, 500], over={"day": [0.005, 77, 499.99]})
        wanted = 0.005 * np.pi**0.5 * (1 + erf([0.5, 9, 1]))
        np.testing.assert_allclose(run.x[:, -1] - 1, wanted, rtol=1e-6)


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_groups_that_take_doses_in_order_slide_together(solver):
    """Each group is held empty by as many doses as wane, and the last gets the rest."""

    def doses(t, y, p):
        empty = y.S <= 0
        turn = jnp.stack([~empty[0], empty[0] & ~empty[1], empty[:2].all() & ~empty[2]])
        return jnp.where(turn, 10, 0)

    groups = ef.Model(
        "priority",
        dict.fromkeys("SV", ef.State(dims="age")),
        flows=[ef.Flow("S", "V", doses), ef.Flow("V", "S", lambda t, y, p: 0.01 * y.V)],
        coords={"age": list("abc")},
        initial={"S": [100, 200, 1000]},
    )
    run = ef.simulate(groups, [0, 100], solver=solver)
    np.testing.assert_allclose(run.V[-1], [100, 200, 1000 * (1 - np.exp(-1)) - 300], rtol=1e-7)


def test_a_slide_in_the_source_of_a_fixed_lag_is_refused():
    def inflow(t, y, p):
        return jnp.where(y.x < 1, 2.0, 0.0)

    lagged = ef.Model(
        "lagged",
        ["x", "z"],
        rhs=lambda t, y, p: {"x": inflow(t, y, p) - 1, "z": y.past},
        delays={"past": ef.Delay(inflow, 1)},
    )
    with pytest.raises(ef.ComputeError, match="slides along a switch that is in the source"):
        ef.simulate(lagged, [0, 5], solver="steps")
