"""Optimal policies, against collocation by hand and closed forms."""

import numpy as np
import pandas as pd
import pytest

import epiframe as ef
from epiframe_control import optimal_control, policy

FREE = ef.State(bounds=(None, None))
SEIR = ef.Model(
    "vaccination",
    ["S", "E", "I", "R"],
    {"u": 0.0},
    rhs={
        "S": "0.525*(S + E + I + R) - 0.5*S - 0.001*S*I - u*S",
        "E": "0.001*S*I - E",
        "I": "0.5*E - 0.8*I",
        "R": "0.1*I - 0.5*R + u*S",
    },
    initial={"S": 1000, "E": 100, "I": 50, "R": 15},
)
CART = ef.Model("cart", {"x": FREE}, {"u": 0.0, "k": 1.0}, rhs={"x": "k*u"}, initial={"x": 1})
STEER = {"time": np.linspace(0, 1, 11), "controls": {"u": (-5, 5)}}


def distancing(N=1.0, first=0.01):
    flows = [ef.Flow("S", "I", "0.5*(1 - u)*S*I/N"), ef.Flow("I", None, "0.2*I")]
    start = {"S": (1 - first) * N, "I": first * N}
    return ef.Model("distancing", ["S", "I"], {"u": 0.0, "N": N}, flows=flows, initial=start)


@pytest.mark.parametrize(("intervals", "cost"), [(100, 24.185961), (400, 24.185691)])
def test_vaccination(intervals, cost):
    time = np.linspace(0, 20, intervals + 1)
    best = optimal_control(SEIR, time=time, controls={"u": (0, 0.9)}, cost="0.1*I + u^2")
    assert best.converged and best.cost == pytest.approx(cost, rel=1e-6)
    assert best.start_cost.values == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("N", [1, 8e7])
def test_a_cap_in_shares_or_heads_and_the_policy_from_a_file(N, tmp_path):
    model = distancing(N)
    options = {"controls": {"u": (0, 0.8)}, "cost": "u", "caps": {"I": 0.05 * N}, "starts": 1}
    best = optimal_control(model, time=np.linspace(0, 200, 101), **options)
    assert best.converged and best.cost == pytest.approx(18.790, rel=2e-3)
    ef.save(best, tmp_path / "best.nc")
    steered = model.with_params(**policy(ef.load(tmp_path / "best.nc")))
    assert ef.simulate(steered, np.linspace(0, 200, 4001)).I.max() / N == pytest.approx(0.05, 2e-4)


def test_an_infeasible_cap_is_missed_by_what_the_strongest_control_leaves():
    s = 0.2 / 0.4
    peak = 1 - s - s * np.log(0.99 / s)
    options = {"controls": {"u": (0, 0.2)}, "cost": "u", "caps": {"I": 0.05}, "starts": 1}
    with pytest.warns(ef.EpiframeWarning, match="infeasible.*the cap on I by 0.108"):
        best = optimal_control(distancing(), time=range(0, 101, 2), **options)
    assert not best.feasible and not best.converged
    assert best.violation == pytest.approx(peak - 0.05, rel=1e-3)


def test_a_start_past_the_cap_is_infeasible():
    with pytest.warns(ef.EpiframeWarning, match="infeasible.*the cap on x by 0.01"):
        assert not optimal_control(CART, **STEER, cost="u^2", caps={"x": 0.99}).feasible


def test_the_regulator_and_its_costate():
    options = STEER | {"time": np.linspace(0, 1, 201)}
    best = optimal_control(CART, **options, cost="x^2 + u^2", starts=1)
    assert best.cost == pytest.approx(np.tanh(1), rel=1e-5)
    exact = 2 * np.sinh(1 - best.time) / np.cosh(1)
    np.testing.assert_allclose(best.costate_x, exact, atol=1e-4)


def test_a_final_cost_a_budget_and_a_constraint_on_the_control():
    best = optimal_control(CART, **STEER, final_cost="x", budgets={"u^2": 4})
    assert (best.cost, best.spent.item()) == pytest.approx((-1, 4), rel=1e-6)
    np.testing.assert_allclose(best.costate_x, 1, rtol=1e-5)
    best = optimal_control(CART, **STEER, final_cost="x", constraint="-u - 1 - t")
    assert best.cost == pytest.approx(-0.45, rel=1e-6)


def test_a_dated_schedule_that_jumps_between_the_times():
    model = CART.with_params(k=ef.Schedule({"2024-01-01": 1, "2024-01-04": 3}))
    time = pd.date_range("2024-01-01", periods=3, freq="7D")
    best = optimal_control(model, time=time, controls={"u": (-5, 5)}, cost="u^2", final_cost="x")
    np.testing.assert_allclose(best.u, [-15 / 14, -1.5, -1.5], rtol=1e-6)
    np.testing.assert_allclose(ef.simulate(model.with_params(**policy(best)), time).x, best.x)


def test_array_controls():
    model = ef.Model(
        "carts",
        {"x": ef.State(dims="lane", bounds=(None, None))},
        {"u": ef.Param([0, 0], dims="lane"), "k": ef.Param([1, 4], dims="lane")},
        coords={"lane": ["a", "b"]},
        rhs={"x": "k*u"},
    )
    options = {"controls": {"u": ([-5, -1], 5)}, "cost": "sum(u^2)", "final_cost": "sum(x)"}
    best = optimal_control(model, time=[0, 1], **options)
    np.testing.assert_allclose(best.u[0], [-0.5, -1], rtol=1e-6)
    assert policy(best)["u"].values[0].shape == (2,)


def test_the_best_of_two_local_optima_is_kept():
    options = {"time": [0, 1], "controls": {"u": (-2, 2)}, "cost": "(u^2 - 1)^2 + 0.1*u^3"}
    best = optimal_control(CART, **options)
    assert best.u[0] < -1 and np.ptp(best.start_cost.values) > 0.19


def test_few_times_on_a_fast_epidemic_are_refined():
    model = distancing(first=1e-7)
    options = {"controls": {"u": (0, 0.5)}, "cost": "1e-4*u^2 + I", "starts": 1}
    best = optimal_control(model, time=[0, 500, 1000], **options)
    run = ef.simulate(model.with_params(**policy(best)), [0, 1000])
    removed = 1 - run.S[-1] - run.I[-1]
    assert best.converged
    assert best.cost == pytest.approx(
        float(removed / 0.2 + 0.05 * (best.u[:2] ** 2).sum()), rel=1e-5
    )


def test_a_state_is_kept_within_its_bounds():
    model = ef.Model("doses", ["S"], {"u": 0.0}, rhs={"S": "-u"}, initial={"S": 1})
    best = optimal_control(model, **STEER | {"controls": {"u": (0, 5)}}, cost="S", starts=1)
    assert best.cost == pytest.approx(0.1, rel=1e-5)


def test_a_chain_of_stages():
    delays = {"late": ef.Delay("u", 0.5, stages=1)}
    model = ef.Model("late", {"x": FREE}, {"u": 0.0}, rhs={"x": "late"}, delays=delays)
    best = optimal_control(model, time=[0, 1], controls={"u": (-5, 5)}, cost="u^2", final_cost="x")
    assert best.u[0] == pytest.approx(-(1 - (1 - np.exp(-2)) / 2) / 2, rel=1e-5)
    np.testing.assert_allclose(
        ef.simulate(model.with_params(**policy(best)), [0, 1]).x, best.x, 1e-5
    )


@pytest.mark.parametrize(("when", "cost"), [("t >= 1", 1), ("t == 0.5", 2), ("t > 0.2", 5)])
def test_a_deadline(when, cost):
    best = optimal_control(
        CART, **STEER | {"controls": {"u": (-9, 9)}}, cost="u^2", constraint=f"where({when}, x, -1)"
    )
    assert best.cost == pytest.approx(cost, rel=1e-5)


def test_a_cost_that_falls_in_a_narrow_window():
    best = optimal_control(CART, **STEER, cost="u^2 + 1000*(t > 0.333)*(t < 0.3331)", starts=1)
    assert best.cost == pytest.approx(0.1, rel=1e-6)


def test_a_cost_that_jumps_warns():
    with pytest.warns(ef.EpiframeWarning, match="jumps with a state"):
        best = optimal_control(CART, **STEER, cost="u^2 + (x < 0.75)", final_cost="x", starts=1)
    assert not best.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give cost="),
        ({"cost": 3}, "text or a function"),
        ({"cost": "[u, x]"}, "one number"),
        ({"cost": "u", "budgets": {"u": np.nan}}, "finite limits"),
        ({"cost": "u", "controls": {}}, "at least one"),
        ({"cost": "u", "controls": {"w": (0, 1)}}, "'w'"),
        ({"cost": "u", "starts": 0}, "starts"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ef.InputError, match=message):
        optimal_control(CART, **STEER | options)


def test_over_cannot_vary_a_control():
    with pytest.raises(ef.InputError, match="cannot vary 'u'"):
        optimal_control(CART, **STEER, cost="u^2", over={"u": [0, 1]})
