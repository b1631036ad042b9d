import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe_bifurcation import bifurcation_curve, continuation, cycles


@pytest.fixture(scope="module")
def hutchinson():
    return ef.Model(
        "hutchinson",
        ["x"],
        {"a": 1.0, "tau": 1.0},
        rhs=lambda t, y, p: {"x": p.a * y.x * (1 - y.past)},
        delays={"past": ef.Delay("x", "tau")},
        initial={"x": 0.5},
    )


@pytest.fixture(scope="module")
def chain():
    model = ef.model("sirs_waning", stages=20)
    return model, continuation(model, "tau", (5, 200))


def test_hopf_points_of_a_fixed_lag(hutchinson, rows):
    ds = continuation(hutchinson, "a", (0.5, 15))
    hopf = rows(ds, "hopf")
    assert hopf.a.values == approx(np.pi / 2 * np.array([1, 5, 9]), rel=1e-8)
    assert hopf.frequency.values == approx(hopf.a.values, rel=1e-8)
    # The cycle's squared amplitude is 40 (a - π/2) / (3π - 2), which gives the coefficient.
    expected = -(3 * np.pi - 2) / (10 * (1 + np.pi**2 / 4))
    assert hopf.lyapunov_coefficient[0] == approx(expected, rel=1e-8)
    assert (ds.stable == (ds.x > 0.5) & (ds.a < np.pi / 2 - 1e-6)).all()


def test_the_lag_as_parameter_from_zero_and_its_hopf_curve(hutchinson, rows):
    hopf = rows(continuation(hutchinson, "tau", (0, 3)), "hopf")
    assert hopf.tau.item() == approx(np.pi / 2, rel=1e-8)
    ds = bifurcation_curve(hutchinson, hopf, {"tau": (0, 3), "a": (0.1, 4)})
    assert_allclose(ds.a * ds.tau, np.pi / 2, rtol=1e-9)
    assert [ds.tau.max(), ds.a.max()] == [3, 4]


def test_sirs_waning_with_a_fixed_lag(rows):
    model = ef.model("sirs_waning")
    hopf = rows(continuation(model, "tau", (5, 60)), "hopf").isel(point=0)
    assert [hopf.tau, hopf.frequency] == approx([31.9051679173, 0.1200151163], rel=1e-8)
    ds = bifurcation_curve(model, hopf, {"tau": (5, 100), "beta": (0.25, 1)})
    root, force = 1j * ds.frequency, ds.beta * ds.I
    back = 0.2 * np.exp(-(root + 0.001) * ds.tau)
    assert_allclose(abs(root * (root + force + 0.001) + force * (0.201 - back)), 0, atol=1e-11)
    assert ds.beta.max() == 1


def test_a_total_that_includes_those_in_transit(rows):
    ds = continuation(ef.model("sirs_waning", mu=0), "tau", (5, 60))
    total = 0.91 + 0.2 * ds.tau * 0.01
    assert_allclose(ds.S + ds.I + 0.2 * ds.tau * ds.I, total, rtol=1e-10)
    hopf = rows(ds, "hopf").isel(point=0)
    root = 1j * hopf.frequency.item()
    assert abs(root + 0.5 * hopf.I * (1 + 0.2 * -np.expm1(-root * hopf.tau.item()) / root)) < 1e-10
    # A little mortality removes the total, and must leave nearly the same Hopf point.
    start = {"S": 1 - 0.01 * (1 + 0.2 * hopf.tau.item()), "I": 0.01}
    closed = continuation(ef.model("sirs_waning", mu=0).with_initial(S=1.0, I=0.0), "tau", (25, 40))
    open_ = continuation(ef.model("sirs_waning", mu=1e-6).with_initial(**start), "tau", (25, 40))
    assert rows(closed, "hopf").tau.item() == approx(rows(open_, "hopf").tau.item(), rel=1e-3)
    assert np.isfinite(rows(closed, "hopf").lyapunov_coefficient.item())


def test_hiv_with_a_fixed_lag(rows):
    ds = continuation(ef.model("hiv_delayed", stages=None, mu=23), "tau", (0.01, 0.1))
    hopf = rows(ds, "hopf")
    hopf = hopf.isel(point=hopf.infected.values > 0).isel(point=0)
    assert [hopf.tau, hopf.frequency] == approx([0.0618181275, 24.6100962574], rel=1e-8)


def test_bogdanov_takens_with_a_fixed_lag(rows):
    """x' = m + x² + a·x(t - 1) has a double zero root at a = -1, x = 1/2."""
    model = ef.Model(
        "lagged",
        {"x": ef.State(bounds=(None, None))},
        {"m": 0.0, "a": -2.0},
        rhs=lambda t, y, p: {"x": p.m + y.x**2 + p.a * y.past},
        delays={"past": ef.Delay("x", 1.0)},
    )
    diagram = continuation(model, "m", (-1, 2))
    for label in ("fold", "hopf"):
        ds = bifurcation_curve(model, rows(diagram, label), {"m": (-1, 2), "a": (-2.5, -0.5)})
        meeting = rows(ds, "bogdanov_takens")
        assert [meeting.m.item(), meeting.a.item()] == approx([0.25, -1], rel=1e-8)


def test_chains(chain, rows, labels):
    _, ds = chain
    assert rows(ds, "hopf").tau.values == approx([42.9906252281, 160.9557254618], rel=1e-8)
    assert {name for name in ds.data_vars if ds[name].attrs.get("role") == "state"} == {"S", "I"}
    assert labels(continuation(ef.model("sirs_waning", stages=3), "tau", (5, 1000))) == []


def test_cycles_of_a_chain(chain, rows):
    model, diagram = chain
    ds = cycles(model, rows(diagram, "hopf").isel(point=0), "tau", (5, 60))
    last, rate = ds.isel(point=-1), 20 / 60

    def rates(t, z):
        S, I, stages = z[0], z[1], z[2:]
        into = rate * np.r_[I, stages[:-1]] - (rate + 0.001) * stages
        return np.r_[0.001 * (1 - S) - 0.5 * S * I + 0.2 * stages[-1], (0.5 * S - 0.201) * I, into]

    start, turn = np.r_[0.5, np.full(21, 0.04)], lambda t, z: z[0] - 0.402
    run = solve_ivp(rates, (0, 12_000), start, "DOP853", rtol=1e-10, atol=1e-13, events=turn)
    assert last.period == approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-6)
    assert last.I_max == approx(run.y_events[0][-2:, 1].max(), rel=1e-6)
    assert last.stable

    settled = ef.simulate(model, np.linspace(0, 5000, 1001))
    again = cycles(model, settled, "tau", (59, 60)).isel(point=-1)
    assert again.period == approx(last.period.item(), rel=1e-7)
