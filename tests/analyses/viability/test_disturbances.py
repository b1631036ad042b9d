"""Kernels that hold however some parameters vary, and kernels of stiff models."""

import numpy as np
import pytest

import epiframe as ef
from epiframe_viability import policy, viability


def wrong(kernel, exact):
    return float((kernel.viable != exact).sum() / exact.sum())


def test_an_unstable_state_and_its_policy_under_the_worst(toy):
    model = toy({"x": "x + u + d"}, "x", u=0, d=0)
    kernel = viability(
        model,
        grid={"x": np.linspace(-2.21, 2.21, 201)},
        controls={"u": (-1, 1)},
        disturbances={"d": (-0.4, 0.4)},
        constraint="abs(x) - 2",
    )
    assert wrong(kernel, abs(kernel.x) <= 0.6) == 0 and kernel.safe_share == 1
    assert list(policy(kernel)) == ["u"]
    run = ef.simulate(model.with_params(**policy(kernel, worst=True)), range(30), {"x": 0.58})
    assert abs(run.x).max() <= 0.6 and run.d[0] == pytest.approx(0.4)


@pytest.mark.parametrize("horizon", [None, 6])
def test_braking_against_a_push(toy, horizon):
    kernel = viability(
        toy({"x": "v", "v": "u + d"}, "xv", u=0, d=0),
        grid={"x": np.linspace(-1.21, 1.21, 101), "v": np.linspace(-2.4, 2.4, 101)},
        controls={"u": (-1, 1)},
        disturbances={"d": (-0.3, 0.3)},
        constraint="abs(x) - 1",
        horizon=horizon,
    )
    exact = (abs(kernel.x) <= 1) & (abs(kernel.x + kernel.v * abs(kernel.v) / 1.4) <= 1)
    assert wrong(kernel, exact) < 0.01


def test_the_safest_control_may_give_no_extreme_rate(toy):
    kernel = viability(
        toy({"x": "u*d - x"}, "x", u=1, d=0),
        grid={"x": np.linspace(-1.1, 1.1, 45)},
        controls={"u": (-4, 4)},
        disturbances={"d": (-2, 2)},
        constraint="abs(x) - 1",
    )
    assert kernel.extent == "constraint_set"


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "comparison"])
def test_a_cooperative_model_fears_the_largest_biting_rate(scheme):
    axis = np.linspace(0, 0.4, 41)
    options = {"grid": {"humans": axis, "mosquitoes": axis}, "controls": {"repellent": (0, 0.8)}}
    options |= {"caps": {"humans": 0.3}}
    exact = viability(ef.model("ross", biting=0.14), **options, scheme="comparison")
    found = viability(
        ef.model("ross"), **options, disturbances={"biting": (0.1, 0.14)}, scheme=scheme
    )
    assert wrong(found, exact.viable) < 0.01


@pytest.mark.parametrize("fast", [1e3, 1e6])
def test_a_stiff_model(toy, fast):
    kernel = viability(
        toy({"x": "x + y", "y": "k*(u - y)"}, "xy", u=0, k=fast),
        grid={"x": np.linspace(-2.21, 2.21, 51), "y": np.linspace(-1, 1, 21)},
        controls={"u": (-1, 1)},
        constraint="abs(x) - 2",
    )
    assert kernel.converged and (kernel.viable == (abs(kernel.x) <= 1)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disturbances": {"u": (0, 1)}}, "both a control and a disturbance"),
        ({"disturbances": {"d": (1, 0)}}, r"disturbances\['d'\]"),
        ({"disturbances": {"d": (0, 1)}, "scheme": "weno5"}, "no disturbances"),
    ],
)
def test_bad_input_is_named(toy, options, message):
    question = {"grid": {"x": range(5)}, "controls": {"u": (0, 1)}, "caps": {"x": 3}}
    with pytest.raises(ef.InputError, match=message):
        viability(toy({"x": "u + d"}, "x", u=0, d=0), **question | options)


def test_the_worst_disturbance_may_depend_on_the_control(toy):
    options = {"controls": {"u": (-1, 1)}, "disturbances": {"d": (-1, 1)}, "caps": {"x": 1}}
    model = toy({"x": "x*((u - d)^2 - 0.5)"}, "x", u=0, d=0)
    kernel = viability(model, grid={"x": np.linspace(0, 1.2, 31)}, **options)
    assert (kernel.viable == (kernel.x == 0)).all()


def test_a_disturbance_that_only_the_constraint_reads(toy):
    options = {"controls": {"u": (0, 1)}, "disturbances": {"d": (0, 1)}}
    model = toy({"x": "x*(0.8 - u - x)"}, "x", u=0, d=0)
    grid = {"x": np.linspace(0, 0.6, 31)}
    kernel = viability(model, grid=grid, constraint="x*(1 + d) - 0.5", **options)
    assert (kernel.viable == (kernel.x <= 0.25)).all()
