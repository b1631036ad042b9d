from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef

SOLVERS = ["tsit5", "dopri8", "kvaerno5", "scipy"]
SIGNED = ef.State(bounds=(None, None))
ROBERTSON = ef.Model(
    "robertson",
    ["a", "b", "c"],
    {"k": 3e7},
    flows=[
        ef.Flow("a", "b", lambda t, y, p: 0.04 * y.a),
        ef.Flow("b", "a", lambda t, y, p: 1e4 * y.b * y.c),
        ef.Flow("b", "c", lambda t, y, p: p.k * y.b**2),
    ],
    initial={"a": 1},
)
FORCED = ef.Model(
    "forced",
    {"x": SIGNED, "v": SIGNED},
    {"push": 3.0},
    rhs=lambda t, y, p: {"x": y.v, "v": p.push * jnp.cos(2 * t) - y.x},
    initial={"x": 1},
)


@pytest.mark.parametrize("solver", [None, "kvaerno5", "scipy"])
def test_robertson(solver):
    end = ef.simulate(ROBERTSON, [0, 1e5], solver=solver).isel(time=-1)
    np.testing.assert_allclose(
        [end.a, end.b, end.c], [1.78659211e-2, 7.27475147e-8, 0.982134006], 1e-7
    )


def test_a_batch_may_be_stiff_in_part():
    model = ef.Model(
        "relax",
        {"x": SIGNED},
        {"k": 1},
        rhs=lambda t, y, p: {"x": -p.k * (y.x - jnp.cos(t)) - jnp.sin(t)},
    )
    ds = ef.simulate(model, [0, 5, 10], {"x": 1}, over={"k": [1, 1e9]})
    np.testing.assert_allclose(ds.x, np.cos([[0, 5, 10]] * 2), rtol=1e-7)
    assert "tsit5, kvaerno5" in ds.options


def test_an_explicit_solver_that_is_asked_for_says_when_it_gives_up():
    with pytest.raises(ef.ComputeError, match="may be stiff"):
        ef.simulate(ROBERTSON, [0, 1e5], solver="tsit5", max_steps=10_000)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_error_follows_the_tolerance_between_steps_too(solver):
    time = np.linspace(0, 10, 37)
    for rtol in (1e-5, 1e-10):
        ds = ef.simulate(FORCED, time, solver=solver, rtol=rtol)
        assert np.abs(ds.x - (2 * np.cos(time) - np.cos(2 * time))).max() < 100 * rtol


@pytest.mark.parametrize(
    ("solver", "order", "step"), [("tsit5", 5, 0.1), ("dopri8", 8, 1), ("kvaerno5", 5, 0.1)]
)
def test_the_order_of_convergence(solver, order, step):
    problem = ef.Batch(FORCED).problem([0, 10], rtol=0.1, atol=1e3)
    errors = [
        np.abs(
            ef.Batch.solve(replace(problem, max_step=h), solver).y[0, -1, 0]
            - 2 * np.cos(10)
            + np.cos(20)
        )
        for h in (step, step / 2)
    ]
    assert order - 0.5 < np.log2(errors[0] / errors[1]) < order + 1.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_blow_up_says_when(solver):
    model = ef.Model("square", ["x"], rhs=lambda t, y, p: {"x": y.x**2}, initial={"x": 1})
    with pytest.raises(ef.ComputeError, match="blows up at t = 1,"):
        ef.simulate(model, [0, 2], solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_short_step_of_a_schedule_is_not_missed(solver):
    model = ef.Model(
        "fill",
        ["x"],
        {"k": ef.Schedule({0: 0, 50: 1e3, 50.001: 0})},
        rhs=lambda t, y, p: {"x": p.k},
    )
    assert ef.simulate(model, [0, 100], solver=solver).x[-1] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_jax_differentiates_a_solution(solver):
    problem = ef.Batch(FORCED).problem([0, 4]).take(0)
    (method,) = ef.Batch.solvers(problem, solver).values()
    assert method.differentiable
    slope = jax.jacfwd(lambda theta: method.solve(replace(problem, theta=theta)).y[-1, 0])(
        problem.theta
    )
    assert slope[0] == pytest.approx((np.cos(4) - np.cos(8)) / 3, rel=1e-6)


def dip(depth):
    """log x falls by `depth` and rises again, back to x = 1 at t = 2."""
    return ef.Model(
        "dip", ["x"], {"k": 2 * depth}, rhs=lambda t, y, p: {"x": p.k * (t - 1) * y.x}
    ).with_initial(x=1)


@pytest.mark.parametrize("solver", [None, "kvaerno5", "scipy"])
def test_a_trough_between_outputs_keeps_its_digits_or_warns(solver):
    for depth in (100, 225, 500):
        assert ef.simulate(dip(depth), [0, 2], solver=solver).x[1] == pytest.approx(1, rel=3e-5)
    with pytest.warns(ef.EpiframeWarning, match="grows again.*logarithm"):
        ef.simulate(dip(685), [0, 2], solver=solver)
