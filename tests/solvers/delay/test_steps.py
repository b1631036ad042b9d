"""The method of steps against closed forms, published values and SciPy."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe.numerics import compile_loop
from epiframe_delay import _steps

LINE = ef.State(bounds=(None, None))
# One structure serves many tests, since each new one costs a compilation.
LINEAR = ef.Model(
    "linear",
    {"x": LINE},
    {"c": 1, "r": 1, "a": 0, "decay": 0},
    delays={"past": ef.Delay("x", "r", decay="decay")},
    rhs=lambda t, y, p: {"x": -p.c * y.past - p.a * y.x},
    outputs={"lagged": lambda t, y, p: y.past},
    initial={"x": 1},
)
TIMES = np.linspace(0, 10, 41)
BOTH = pytest.mark.parametrize("solver", ["steps", "steps_stiff"])


def tank(t, c, r, shift=1):
    """x' = -c x(t - r) in exact arithmetic: from the past 1, or with `shift=0` from the past 0."""
    t, c, r = map(Fraction, (t, c, r))
    count = min(int(t / r) + 1 + shift, 120)
    terms = ((-c) ** k * (t - (k - shift) * r) ** k / math.factorial(k) for k in range(count))
    return float(sum(terms))


def run(history=None, initial=None, solver=None, rtol=None, **params):
    history = {"x": 1} if history is None else history
    model = LINEAR.with_params(**params)
    return ef.simulate(model, TIMES, initial, history=history, solver=solver, rtol=rtol)


@BOTH
@pytest.mark.parametrize(("c", "r"), [(1, 1), (0.25, 1), (1, 0.125), (0.5, 2**-7), (0.5, 2**-30)])
def test_stirred_tank_with_lags_longer_and_shorter_than_a_step(solver, c, r):
    exact = [tank(t, c, r) for t in TIMES]
    np.testing.assert_allclose(run(c=c, r=r, solver=solver).x, exact, rtol=1e-7, atol=3e-9)


def test_tank_goes_negative_only_beyond_one_over_e():
    ds = ef.simulate(LINEAR, 2 * TIMES, over={"c": [0.36, 0.38]})
    assert list(ds.x.min("time") < 0) == [False, True]


@BOTH
def test_lag_of_zero_is_the_ordinary_equation(solver):
    ds = run({"x": 7}, {"x": 1}, solver, r=0)
    np.testing.assert_allclose(ds.x, np.exp(-TIMES), rtol=1e-8)
    np.testing.assert_allclose(ds.lagged, ds.x, rtol=1e-10)


@BOTH
def test_jump_at_the_start_echoes(solver):
    ds = run({"x": 0}, {"x": 1}, solver)
    assert ds.x[-1] == pytest.approx(19223 / 362880, rel=1e-7)
    np.testing.assert_allclose(ds.lagged[4:], ds.x[:-4], atol=1e-12)
    assert (ds.lagged[:4] == 0).all()


@BOTH
def test_cosine_goes_on_for_ever(solver):
    ds = run({"x": math.cos}, solver=solver, r=math.pi / 2)
    np.testing.assert_allclose(ds.x, np.cos(TIMES), atol=1e-8)


def test_decay_discounts_the_lagged_value():
    exact = [tank(t, math.exp(-0.3), 1) for t in TIMES]
    np.testing.assert_allclose(run(decay=0.3).x, exact, atol=1e-8)


@BOTH
def test_order_five_across_discontinuities_at_steps_and_between_them(solver):
    # A tolerance that nothing fails leaves the step to `max_step`. The lag is no multiple of it.
    history = ef.History(LINEAR.with_params(r=0.937, c=1.5), {"x": 0}, initial={"x": 1})
    problem = ef.Batch(history.model).problem(TIMES, rtol=0.1, atol=1e6, history=history)
    exact = [tank(t, 1.5, 0.937, shift=0) for t in TIMES]
    steps, errors = [0.2, 0.1, 0.05, 0.025], []
    for step in steps:
        found = ef.Batch.solve(replace(problem, max_step=step, keep_memory=True), solver)
        errors.append(np.abs(found.y[0, :, 0] - exact).max())
    assert 4.6 < np.polyfit(np.log(steps), np.log(errors), 1)[0] < 6, errors


def test_history_with_a_jump_and_a_narrow_pulse():
    def past(t):
        return (t > -0.3) + math.exp(-(((t + 0.71) / 0.002) ** 2))

    ds = run({"x": past})
    assert ds.x.sel(time=1) == pytest.approx(1 - 0.3 - 0.002 * math.sqrt(math.pi), rel=1e-9)


@pytest.mark.parametrize(
    ("rhs", "lag", "past", "end", "expected"),
    [
        (lambda t, y, p: {"x": 1.8 * y.x * (1 - y.past)}, 1, 0.5, 20, 0.2053006155),
        (
            lambda t, y, p: {"x": 0.2 * y.past / (1 + y.past**10) - 0.1 * y.x},
            17,
            1.2,
            100,
            1.0137240165,
        ),
    ],
    ids=["Hutchinson", "Mackey-Glass"],
)
def test_nonlinear_reference_values(rhs, lag, past, end, expected):
    model = ef.Model("m", ["x"], delays={"past": ef.Delay("x", lag)}, rhs=rhs, initial={"x": past})
    assert ef.simulate(model, [0, end]).x[-1] == pytest.approx(expected, rel=1e-7)


def by_scipy(rhs, past, edges, method="DOP853"):
    """The method of steps by hand. `rhs(t, y, at)` reads the solution so far through `at`."""
    pieces, y = [], np.atleast_1d(past(edges[0]))

    def at(t):
        for piece in pieces:
            if edges[0] < t <= piece.t_max + 1e-12:
                return piece(t)
        return np.atleast_1d(past(t))

    for lo, hi in itertools.pairwise(edges):

        def inside(t, y, lo=lo, hi=hi):
            return rhs(np.clip(t, lo + 1e-13, hi - 1e-13), y, at)

        found = solve_ivp(inside, (lo, hi), y, method, dense_output=True, rtol=1e-11, atol=1e-13)
        pieces.append(found.sol)
        y = found.y[:, -1]
    return at


def test_several_lags_array_states_a_delayed_function_and_a_schedule():
    model = ef.Model(
        "patches",
        {"x": ef.State("patch", (None, None))},
        {"k": ef.Schedule({0: 1, 1.25: 3})},
        coords={"patch": ["A", "B"]},
        delays={
            "far": ef.Delay("x", 1.0, decay=lambda p: jnp.array([0.0, 0.5])),
            "near": ef.Delay(lambda t, y, p: p.k * jnp.sin(y.x[0] * y.x[1]), 0.75),
        },
        rhs=lambda t, y, p: {"x": -y.far[::-1] + y.near - p.k * y.x},
    )

    def rhs(t, y, at):
        near = (1 if t - 0.75 < 1.25 else 3) * np.sin(np.prod(at(t - 0.75)))
        return -(at(t - 1) * np.exp([0, -0.5]))[::-1] + near - (1 if t < 1.25 else 3) * y

    exact = by_scipy(rhs, lambda t: [np.cos(t), 2.0], np.arange(0, 5.1, 0.25))
    times = np.linspace(0, 5, 38)
    ds = ef.simulate(model, times, history={"x": 2, "x_A": np.cos})
    np.testing.assert_allclose(ds.x, [exact(t) for t in times], atol=2e-8)


def test_stiff_system_is_handed_to_the_implicit_method():
    ds = run({"x": math.cos}, a=1e7, c=0.9e7)
    assert "steps_stiff" in ds.attrs["options"]
    exact = by_scipy(lambda t, y, at: -1e7 * y - 0.9e7 * at(t - 1), np.cos, [0, 1, 2], "LSODA")
    np.testing.assert_allclose(ds.x[:9], [exact(t)[0] for t in TIMES[:9]], atol=1e-8)
    # Between the echoes of the first transient, x(t) = -0.9 x(t - 1) to within 1 / a.
    assert ds.x.sel(time=9.5) == pytest.approx(0.9**10 * math.cos(0.5), rel=1e-5)


def test_stiffness_through_a_lag_far_shorter_than_the_step():
    ds = run(a=-1e6 + 1, c=1e6, r=1e-8, solver="steps_stiff")
    root = -1.0
    for _ in range(20):
        root = -1 - 1e6 * math.expm1(-1e-8 * root)
    np.testing.assert_allclose(ds.x[2:] / ds.x.values[1:-1], math.exp(root / 4), rtol=1e-7)


def test_memory_follows_the_lag_and_grows_when_it_must(monkeypatch):
    rings, map_runs = [], _steps.map_runs

    def watched(function, static, *rest):
        rings.append(static[1].capacity)
        return map_runs(function, static, *rest)

    monkeypatch.setattr(_steps, "map_runs", watched)
    times = np.linspace(0, 4000, 41)
    ds = ef.simulate(LINEAR.with_params(r=math.pi / 2), times, history={"x": math.cos})
    np.testing.assert_allclose(ds.x, np.cos(times), atol=1e-5)
    assert rings == [_steps.CAPACITY]  # for many times as many steps

    times = np.linspace(0, 1400, 41)
    ds = ef.simulate(LINEAR.with_params(r=400.5 * math.pi), times, history={"x": math.cos})
    np.testing.assert_allclose(ds.x, np.cos(times), atol=1e-6)
    assert rings[-1] > _steps.CAPACITY


def test_batch_of_lags_and_starts_with_a_failure_in_it():
    lags = [0.125, 1, 50]
    with pytest.warns(ef.EpiframeWarning, match="6 of 12 runs failed"):
        over = {"r": lags, "initial_x": [1, 3], "a": [0, -500]}
        ds = ef.simulate(LINEAR, TIMES, over=over, solver="steps")
    assert ds.x.sel(a=-500).isnull().all()
    for r, start in itertools.product(lags, [1, 3]):
        found = ds.x.sel(r=r, initial_x=start, a=0, time=5)
        assert found == pytest.approx(start * tank(5, 1, r), rel=1e-7)


def test_a_late_start_and_other_units_change_nothing():
    model = LINEAR.with_params(c=1 / 86400, r=86400)
    ds = ef.simulate(model, 1e9 + 86400 * TIMES, history={"x": 1e-12})
    np.testing.assert_allclose(1e12 * ds.x, [tank(t, 1, 1) for t in TIMES], atol=1e-8)


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_a_start_of_zero_takes_its_scale_from_the_history(size):
    ds = run({"x": lambda t: size * math.sin(t)}, r=math.pi / 2)
    np.testing.assert_allclose(ds.x / size, np.sin(TIMES), atol=1e-8)


def differentiated(model, solver, history):
    """A function of the inputs (parameters, then start) that gives x at the end and its slopes."""
    problem = ef.Batch(model).problem([0, 4.5], history=history).take(0)
    (method,) = ef.Batch.solvers(problem, solver).values()

    def last(inputs):
        return method.solve(replace(problem, theta=inputs[:-1], y0=inputs[-1:])).y[-1, 0]

    return compile_loop(jax.jacfwd(last))


@BOTH
def test_derivatives_by_rate_lag_and_start_after_a_jump(solver):
    slopes = differentiated(LINEAR, solver, ef.History(LINEAR, {"x": 0}))
    for r in (1.0, 0.3, 0.01):
        found, d = slopes(np.array([1, r, 0, 0, 1.0])), 1e-6
        by_c = (tank(4.5, 1 + d, r, 0) - tank(4.5, 1 - d, r, 0)) / (2 * d)
        by_r = (tank(4.5, 1, r + d, 0) - tank(4.5, 1, r - d, 0)) / (2 * d)
        expected = [by_c, by_r, tank(4.5, 1, r, 0)]
        np.testing.assert_allclose(found[np.array([0, 1, 4])], expected, rtol=2e-6)


def test_derivatives_by_two_lags_whose_echoes_coincide():
    model = ef.Model(
        "two",
        {"x": LINE},
        {"r": 1, "s": 1},
        delays={"u": ef.Delay("x", "r"), "v": ef.Delay("x", "s")},
        rhs=lambda t, y, p: {"x": -0.25 * y.u - 0.75 * y.v},
        initial={"x": 1},
    )
    found = differentiated(model, "steps", ef.History(model, {"x": 0}))(np.ones(3))
    by_r = (tank(4.5, 1, 1 + 1e-6, 0) - tank(4.5, 1, 1 - 1e-6, 0)) / 2e-6
    np.testing.assert_allclose(found[:2], [0.25 * by_r, 0.75 * by_r], rtol=1e-6)


def test_negative_lag_and_wrong_solver_are_refused():
    with pytest.raises(ef.InputError, match=r"'past' has the mean lag -1"):
        ef.simulate(LINEAR, TIMES, over={"r": [1, -1]})
    with pytest.raises(ef.InputError, match=r"(?s)mean of the delay 'past'.*cannot vary in time"):
        LINEAR.with_params(r=ef.Schedule({0: 1, 3: 2}))
    with pytest.raises(ef.InputError, match=r"'tsit5' cannot take this model.*steps"):
        ef.simulate(LINEAR, TIMES, solver="tsit5")
