"""Events in every solver, against closed forms and SciPy's own events."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import epiframe as ef

FREE = ef.State(bounds=(None, None))
# Each has its own loop or step. The chain solvers hand over to the first two.
ORDINARY = ["tsit5", "kvaerno5", "diffrax", "scipy"]

LOCKDOWNS = ef.Model(
    "lockdowns",
    ["S", "I"],
    {"beta": 0.5, "low": 0.15, "on": 0.05},
    flows=[
        ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I, name="infection"),
        ef.Flow("I", None, lambda t, y, p: 0.2 * y.I),
    ],
    events=[
        ef.Event({"beta": lambda t, y, p: p.low}, when=lambda t, y, p: p.on < y.I, name="lock"),
        ef.Event({"beta": 0.5}, when=lambda t, y, p: y.I < 0.01, name="free"),
    ],
    infected=["I"],
    initial={"S": 0.999, "I": 0.001},
)
SWITCHES = np.array([13.52188119, 36.48789903, 44.38327104, 62.07753069, 74.01421156, 88.38172489])

# A ball, a clock, and a tally whose digits show which events fired, and in what order.
BALL = ef.Model(
    "ball",
    dict.fromkeys(["x", "v", "clock", "tally"], FREE),
    {"e": 0.5, "floor": 0.0, "first": 0.3, "gap": 0.7},
    rhs=lambda t, y, p: {"x": y.v, "v": -2.0, "clock": 1.0, "tally": 0.0},
    events=[
        ef.Event(
            {"v": lambda t, y, p: -p.e * y.v}, when=lambda t, y, p: y.x < p.floor, name="lands"
        ),
        ef.Event({"tally": lambda t, y, p: 10 * y.tally + 1}, at="first", every="gap", name="tick"),
        ef.Event({"tally": lambda t, y, p: 10 * y.tally + 2}, at=[0, 0.1 + 0.2]),
        ef.Event({"tally": lambda t, y, p: 10 * y.tally + 3}, when=lambda t, y, p: y.tally > 200),
        ef.Event(
            {},
            when=lambda t, y, p: (y.clock - 0.6) * (y.clock - 0.6001) * (y.clock + 1) < 0,
            name="brief",
        ),
        ef.Event({}, when=lambda t, y, p: (t >= 2.75) & (y.clock > 1), name="late"),
        ef.Event({}, when=lambda t, y, p: y.clock < 5, name="never"),
        ef.Event({}, when=lambda t, y, p: y.clock < 5, at_start=True, name="at_once"),
    ],
    initial=lambda p: {"x": 1 + p.floor},
)


def slopes(model, times, solver, mode=jax.jacfwd):
    """Of the last state, by the parameters."""
    problem = ef.Batch(model).problem(times, max_steps=4000).take(0)
    (method,) = ef.Batch.solvers(problem, solver).values()
    found = jax.jit(mode(lambda theta: method.solve(replace(problem, theta=theta)).y[-1]))
    return np.asarray(found(problem.theta))[:, : model.system.params.size]


@pytest.mark.parametrize("solver", ORDINARY)
def test_events_fire_at_their_times_and_in_order(solver):
    times = [0, 0.3, 0.9, 1.7, 2.75]
    run = ef.simulate(BALL, times, solver=solver)
    np.testing.assert_array_equal(run.tally, [2, 2123, 2123, 212311, 2123111])
    found = {
        name: run[f"{name}_time"].dropna("occurrence").values
        for name in filter(None, BALL.system.events.names)
    }
    np.testing.assert_allclose(found["lands"][:3], [1, 2, 2.5], rtol=1e-8)
    np.testing.assert_allclose(found["tick"], [0.3, 1, 1.7, 2.4], rtol=1e-13)
    np.testing.assert_allclose(
        [*found["brief"], *found["late"], *found["at_once"]], [0.6, 2.75, 0], rtol=1e-8
    )
    assert not len(found["never"])
    for e, floor, end in [(0.5, 0, "(2.99|3)"), (0.01, 1, "1.02")]:
        with pytest.raises(ef.ComputeError, match=f"pile up without end at t = {end}"):
            ef.simulate(BALL.with_params(e=e, floor=floor), np.linspace(0, 4, 5), solver=solver)


def test_lockdowns_alone_in_a_batch_and_in_a_sweep(tmp_path):
    days = np.arange(301)
    over = {"beta": [0.5, 0.1, 0.45]}
    batch = ef.simulate(LOCKDOWNS, days, over=over)
    run = batch.sel(beta=0.5)
    np.testing.assert_allclose(run.lock_time[:3], SWITCHES[::2], rtol=1e-8)
    np.testing.assert_allclose(run.free_time[:3], SWITCHES[1::2], rtol=1e-8)
    assert run.S[-1] == pytest.approx(0.247060144, rel=1e-8)
    assert run.beta_.sel(time=[13, 14, 37]).values.tolist() == [0.5, 0.15, 0.5]
    assert batch.lock_time.sel(beta=0.1).isnull().all()

    options = {"over": over, "time": days, "store": tmp_path / "store", "chunk_size": 1}
    xr.testing.assert_equal(ef.sweep("simulate", LOCKDOWNS, **options).compute(), batch)
    lock, free = LOCKDOWNS.arguments["events"]
    for other in (
        replace(free, changes={"beta": 0.4}),
        replace(free, when=lambda t, y, p: y.S < 0.01),
    ):
        with pytest.raises(ef.InputError, match=r"another sweep.*events\[1\]"):
            ef.sweep(
                "simulate", ef.Model(**LOCKDOWNS.arguments | {"events": [lock, other]}), **options
            )

    # Day 20 is in a lockdown, which a run from there must go on with.
    later = ef.simulate(LOCKDOWNS, days[20:], run.drop_vars("beta").isel(time=20))
    np.testing.assert_allclose(later.S, run.S[20:], rtol=1e-8)


@pytest.mark.parametrize(
    ("solver", "mode"), [("tsit5", jax.jacfwd), ("kvaerno5", jax.jacfwd), ("diffrax", jax.jacrev)]
)
def test_derivatives_pass_through_an_event_and_its_time(solver, mode):
    model = ef.Model(
        "decay",
        ["x"],
        {"k": 1.0, "level": 0.5, "slow": 0.2, "day": 2.0, "dose": 0.3},
        rhs=lambda t, y, p: {"x": -p.k * y.x},
        events=[
            ef.Event({"k": lambda t, y, p: p.slow}, when=lambda t, y, p: y.x < p.level),
            ef.Event({"x": lambda t, y, p: y.x + p.dose}, at="day"),
        ],
        initial={"x": 1},
    )

    def exact(theta):
        k, level, slow, day, dose = theta
        return level * jnp.exp(-slow * (3 + jnp.log(level) / k)) + dose * jnp.exp(-slow * (3 - day))

    np.testing.assert_allclose(
        slopes(model, [0, 3], solver, mode)[0], jax.grad(exact)(model.theta[:5]), rtol=1e-6
    )


@pytest.mark.parametrize("solver", ["steps", "steps_stiff"])
def test_a_lag_carries_events_forward(solver):
    """`z` adds up `u·x` a lag later, so it is that integral up to `t - lag`."""
    model = ef.Model(
        "echo",
        ["x", "z"],
        {"u": 1.0, "level": 0.5, "lag": 0.8, "gap": 1.5},
        rhs=lambda t, y, p: {"x": -y.x, "z": y.past},
        delays={"past": ef.Delay(lambda t, y, p: p.u * y.x, "lag")},
        events=[
            ef.Event(
                {"u": lambda t, y, p: y.x / 2}, when=lambda t, y, p: y.x < p.level, name="low"
            ),
            ef.Event({"x": 1}, every="gap"),
        ],
        initial={"x": 1},
    )

    def exact(theta, t=3.0):
        u, level, lag, gap = theta
        first = u * (1 - level) + level / 2 * (level - jnp.exp(-gap))
        return u * lag + first + level / 2 * (1 - jnp.exp(gap + lag - t))

    run = ef.simulate(model, [0, 1.5, 3], solver=solver)
    assert run.x.values.tolist() == [1, 1, 1]
    assert run.z[-1] == pytest.approx(float(exact(model.theta[:4])), rel=1e-8)
    np.testing.assert_allclose(run.low_time, np.log(2) + np.array([0, 1.5]), rtol=1e-8)
    if solver == "steps":
        got = slopes(model, [0, 2.9], solver)[1]
        np.testing.assert_allclose(got, jax.grad(exact)(model.theta[:4], 2.9), rtol=1e-6)
        earlier = ef.simulate(model, [0, 1, 1.5])
        later = ef.simulate(model, [1.5, 2, 3], history=earlier)
        assert later.z[-1] == pytest.approx(run.z[-1].item(), rel=1e-8)
        # More events within the lag than there is room for at first.
        dense = ef.simulate(model.with_params(gap=0.01), [0, 1, 2.8])
        assert dense.z[-1] == pytest.approx(0.8 + 200 * -np.expm1(-0.01), rel=1e-8)


def test_an_event_reads_a_chain_beside_a_switch_on_dates():
    model = ef.Model(
        "alarm",
        {"x": ef.State(dims="town"), "z": ef.State()},
        coords={"town": ["a", "b"]},
        rhs=lambda t, y, p: {"x": 0.0, "z": jnp.where(y.z < 2, y.x[1], 0.0)},
        delays={"seen": ef.Delay("x", 2, stages=1)},
        events=[
            ef.Event({"x_b": 1}, at="2024-03-03", name="arrival"),
            ef.Event({"z": 0}, when=lambda t, y, p: (y.seen > 0.75).any(), name="alarm"),
        ],
    )
    run = ef.simulate(model, ["2024-03-01", "2024-03-05", "2024-03-07"])
    delay = 2 * np.log(4)
    assert run.arrival_time[0] == np.datetime64("2024-03-03")
    assert (run.alarm_time[0] - run.arrival_time[0]) / np.timedelta64(1, "D") == pytest.approx(
        delay, rel=1e-8
    )
    np.testing.assert_allclose(run.z, [0, 2, 4 - delay], rtol=1e-8)


def test_two_events_at_one_threshold_pile_up():
    lock, free = LOCKDOWNS.arguments["events"]
    model = ef.Model(
        **LOCKDOWNS.arguments | {"events": [lock, replace(free, when=lambda t, y, p: p.on > y.I)]}
    )
    with pytest.warns(ef.EpiframeWarning, match="pile up without end at t = 13.52"):
        batch = ef.simulate(model, [0, 50], over={"on": [0.05, 0.9]})
    assert batch.status.values.tolist() == ["piled_up", "ok"]


def test_an_outbreak_peaks_at_a_lockdown_or_after_it():
    found = ef.analyse("outbreak", LOCKDOWNS, over={"low": [0.15, 0.3]})
    # After a weak lockdown the top is where S = γ/β, and S + I - (γ/β)·ln S is constant.
    at_lock = brentq(lambda S: S + 0.05 - 0.4 * np.log(S / 0.999) - 1, 0.5, 0.999)
    top = at_lock + 0.05 - 2 / 3 * (1 + np.log(at_lock * 1.5))
    np.testing.assert_allclose(found.peak, [0.05, top], rtol=1e-8)
    assert found.peak_time[0] == pytest.approx(SWITCHES[0], rel=1e-8)
    assert found.final_size[0] == pytest.approx(
        0.999 - ef.simulate(LOCKDOWNS, [0, 3000]).S[-1].item(), rel=1e-8
    )


def test_a_fit_finds_the_day_of_a_lockdown_with_its_interval():
    from scipy.integrate import solve_ivp

    def cases(day):
        def rates(t, y, beta):
            return [-beta * y[0] * y[1], (beta * y[0] - 0.2) * y[1]]

        options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "dense_output": True}
        before = solve_ivp(rates, (0, day), [0.999, 0.001], args=(0.5,), **options)
        after = solve_ivp(rates, (day, 40), before.y[:, -1], args=(0.15,), **options)
        return np.array([(before if t < day else after).sol(t)[1] for t in range(41)])

    seen = cases(12.4) + np.random.default_rng(0).normal(0, 1e-3, 41)
    changes = {"params": {"beta": 0.5, "day": 20}, "events": [ef.Event({"beta": 0.15}, at="day")]}
    model = ef.Model(**LOCKDOWNS.arguments | changes)
    data = xr.Dataset({"ill": ("time", seen)}, {"time": np.arange(41.0)})
    fit = ef.analyse(
        "fit", model, data=data, observe={"ill": "I"}, estimate={"day": (5, 30)}, noise_sd=1e-3
    )
    best, *ends = (
        np.sum((cases(fit[end].item()) - seen) ** 2) / 1e-6
        for end in ("estimate", "lower", "upper")
    )
    np.testing.assert_allclose(np.array(ends) - best, 3.841459, rtol=1e-3)
    assert fit.lower.item() < 12.4 < fit.upper.item()


def test_schedules_and_jumps_name_parameters():
    model = ef.Model(
        "named",
        ["x", "z"],
        {"u": 0, "w": 0, "day": 1.0, "high": 3.0},
        rhs=lambda t, y, p: {"x": p.u, "z": p.w},
        jumps=["day", 0.5],
    ).with_params(
        u=ef.Schedule({0: 1, "day": "high", 2: 0}),
        w=ef.Schedule({0: 0, "day": "high"}, linear=True),
    )
    run = ef.simulate(model, [0, 4], over={"day": [1.0, 3.0]}, solver="scipy").isel(time=-1)
    np.testing.assert_allclose([run.x, run.z], [[1 + 3, 2 + 3], [10.5, 7.5]], rtol=1e-7)
    np.testing.assert_allclose(
        slopes(model, [0, 4], "tsit5")[:, 2:], [[-2, 1], [-1.5, 3.5]], rtol=1e-7
    )
    assert sorted(ef.Batch(model.with_params(day=1.5)).problem([0, 4]).take(0).jumps) == [
        0.5,
        1.5,
        2,
    ]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: ef.Event({"S": 1}), "either its times"),
        (lambda: ef.Event({"bta": 1}, at=1), "Did you mean 'beta'"),
        (lambda: ef.Event({"S": -1}, at=1), "outside its bounds"),
        (lambda: ef.Event({"S": 1}, at="lw"), "Did you mean 'low'"),
        (lambda: ef.Event({"S": 1}, every=0), "period must be positive"),
        (lambda: ef.Event({"S": 1}, every=1e-9), "fires 1e\\+10 times"),
        (lambda: ef.Event({"S": 1}, at="2024-01-01"), "no calendar"),
        (lambda: ef.Event({"low": 1}, at="low"), "gives a time, so it cannot vary"),
        (lambda: ef.Event({"S": 1}, when=lambda t, y, p: y.I - 0.05), "one truth value"),
        (lambda: ef.Event({"S": 1}, when=lambda t, y, p: t == 5), "cannot be located in time"),
    ],
)
def test_a_slip_in_an_event_is_refused(event, message):
    with pytest.raises(ef.InputError, match=message):
        ef.simulate(ef.Model(**LOCKDOWNS.arguments | {"events": [event()]}), [0, 10])


@pytest.mark.parametrize("name", ["equilibria", "basins", "continuation", "viability", "lyapunov"])
def test_an_analysis_that_cannot_take_events_says_so(name):
    with pytest.raises(ef.InputError, match=f"{name} cannot take this model, which has events"):
        ef.analyse(name, LOCKDOWNS)


def test_a_brief_condition_is_found_where_it_begins_on_a_long_step():
    def pulse(t, y, p):
        return (jnp.exp(-(((y.x - 6) / 0.1) ** 2)) > 0.5) | (y.x < 3) & (jnp.sin(5 * y.x) > 0.9)

    events = [ef.Event({}, when=pulse, name="pulse"), ef.Event({}, when="t > 0", name="begin")]
    run = ef.simulate(ef.Model("line", ["x"], rhs={"x": 1}, events=events), [0, 100])
    wanted = [*(np.arcsin(0.9) + 2 * np.pi * np.arange(3)) / 5, 6 - 0.1 * np.sqrt(np.log(2))]
    np.testing.assert_allclose(run.pulse_time, wanted, rtol=1e-8)
    assert run.begin_time[0] == 0


def test_a_run_goes_on_from_the_very_time_of_an_event():
    whole = ef.simulate(LOCKDOWNS, [0, 30])
    for split in whole.lock_time[0].item() * (1 + np.array([-1e-10, 0, 1e-10])):
        later = ef.simulate(
            LOCKDOWNS, [split, 30], ef.simulate(LOCKDOWNS, [0, split]).isel(time=-1)
        )
        np.testing.assert_allclose(later.I[-1], whole.I[-1], rtol=1e-7)


def test_a_dated_run_goes_on_with_its_clock():
    events = [ef.Event({"n": "n + 1"}, at=10, every=7), ef.Event({"n": "n + 100"}, every=30)]
    model = ef.Model("count", ["n"], rhs={"n": 0}, events=events)
    first = ef.simulate(model, ["2024-01-01", "2024-01-18"])
    assert ef.simulate(model, ["2024-01-18", "2024-02-01"], first.isel(time=-1)).n[-1] == 104
