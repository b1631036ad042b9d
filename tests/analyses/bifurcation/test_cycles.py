import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp

import epiframe as ef
from epiframe_bifurcation import bifurcation_curve, continuation, cycles


@pytest.fixture(scope="module")
def from_hopf(rows):
    def run(model, param, bounds, **options):
        start = rows(continuation(model, param, bounds), "hopf").isel(point=0)
        return cycles(model, start, param, bounds, **options)

    return run


def from_origin(model, bounds, m=0.0, **options):
    """The cycles of a normal form, whose Hopf point needs no diagram to find."""
    states = dict.fromkeys(model.system.states.names, 0.0)
    start = xr.Dataset(states | {"m": m, "bifurcation": "hopf", "frequency": 1.0})
    return cycles(model, start, "m", bounds, **options)


@pytest.fixture(scope="module")
def van_der_pol(toy):
    return toy("xv", lambda x, v, m: [v, (m - x * x) * v - x], {"x": 0.5}, m=1.0)


def test_supercritical_normal_form(toy, systems, labels):
    model = toy("xy", lambda x, y, m: systems.radial(x, y, m - x * x - y * y), m=0.0)
    ds = from_origin(model, (-1, 1))
    assert labels(ds) == ["hopf"] and ds.m.values[-1] == 1
    radius = np.sqrt(np.abs(ds.m))
    assert_allclose(ds.period, 2 * np.pi, rtol=1e-9)
    assert_allclose(ds.x_max, radius, atol=1e-7)
    assert_allclose(ds.y_min, -radius, atol=1e-7)
    assert_allclose(np.hypot(ds.x, ds.y) - radius, 0, atol=1e-7)
    assert_allclose(ds.multiplier_real[:, 0], np.exp(-4 * np.pi * ds.m), rtol=1e-6)
    assert ds.stable[1:].all()


def test_fold_of_cycles(systems, from_hopf, rows, labels):
    ds = from_hopf(systems.bautin, "m", (-1, 1))
    assert labels(ds) == ["cycle_fold", "hopf"]
    fold = rows(ds, "cycle_fold")
    assert [fold.m.item(), fold.x_max.item()] == approx([-0.25, 0.5**0.5], abs=1e-7)
    assert (ds.stable == (ds.point > fold.point.item())).all()
    # The curve of Hopf points gives a start at another value of its second parameter.
    hopf = rows(continuation(systems.bautin, "m", (-1, 1)), "hopf")
    curve = bifurcation_curve(systems.bautin, hopf, {"m": (-1, 1), "a": (0.5, 1.6)})
    other = cycles(systems.bautin, curve.isel(point=int(np.argmax(curve.a.values))), "m", (-1, 0))
    assert rows(other, "cycle_fold").m.item() == approx(-(1.6**2) / 4, abs=1e-7)
    assert (other.a == 1.6).all()


def test_van_der_pol(van_der_pol, from_hopf):
    last = from_hopf(van_der_pol, "m", (-0.5, 1)).isel(point=-1)
    assert [last.period, last.x_max] == approx([6.6632868593, 2.0086198609], rel=1e-7)


def test_a_stiff_relaxation_cycle(van_der_pol, from_hopf):
    last = from_hopf(van_der_pol, "m", (-0.5, 30)).isel(point=-1)
    run = solve_ivp(
        lambda t, z: [z[1], (30 - z[0] ** 2) * z[1] - z[0]],
        (0, 130),
        [10.0, 0.0],
        "LSODA",
        rtol=1e-12,
        atol=1e-12,
        events=lambda t, z: z[1],
    )
    assert last.period == approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-7)
    assert last.x_max == approx(abs(run.y_events[0][-1, 0]), rel=1e-7)


def test_from_a_simulation(van_der_pol):
    settled = ef.simulate(van_der_pol, np.linspace(0, 100, 41))
    ds = cycles(van_der_pol, settled, "m", (-0.5, 1))
    assert [ds.period[-1], ds.x_max[-1]] == approx([6.6632868593, 2.0086198609], rel=1e-7)
    assert ds.bifurcation.values[0] == "hopf" and ds.m[0] == approx(0, abs=1e-9)


def test_a_branch_between_two_hopf_points(toy, systems, rows):
    model = toy("xy", lambda x, y, m: systems.radial(x, y, 1 - m * m - x * x - y * y), m=0.0)
    ds = from_origin(model, (-2, 2), m=-1.0)
    assert rows(ds, "hopf").m.values == approx([-1, 1], abs=1e-9)
    assert ds.end_reason.values[-1] == "shrinks to a Hopf point"


def test_a_closed_branch_of_cycles(toy, systems, rows):
    def rates(x, y, m):
        return systems.radial(x, y, 0.25 - m * m - (x * x + y * y - 1) ** 2)

    model = toy("xy", rates, {"x": 1.0}, m=0.1)
    ds = cycles(model, ef.simulate(model, np.linspace(0, 50, 200)), "m", (-1, 1))
    assert rows(ds, "cycle_fold").m.values == approx([0.5, -0.5], abs=1e-7)
    assert ds.end_reason.values[-1] == "closed loop"


def test_homoclinic_end_of_the_lorenz_cycle(systems, from_hopf, labels):
    ds = from_hopf(systems.lorenz, "r", (0, 30))
    assert labels(ds) == ["hopf"] and not ds.stable.any()
    assert ds.end_reason.values[-1] == "period grows without bound"
    assert ds.r[-1] == approx(13.926557407, rel=1e-6)


def test_a_saddle_node_on_the_cycle(toy, systems):
    model = toy("xy", lambda x, y, m: systems.radial(x, y, m - x * x - y * y, 1 - y), m=0.0)
    ds = from_origin(model, (-0.5, 2), max_period=300)
    assert ds.end_reason.values[-1] == "period grows without bound" and ds.period[-1] > 300
    assert_allclose(ds.period, 2 * np.pi / np.sqrt(1 - ds.m), rtol=1e-6)


def test_torus(toy, systems, rows):
    def rates(x, y, u, v, m):
        square = x * x + y * y
        return *systems.radial(x, y, m - square), *systems.radial(u, v, 2 * square - 1 - m, 0.3)

    torus = rows(from_origin(toy("xyuv", rates, m=0.0), (-0.5, 1.5)), "torus")
    assert torus.m.item() == approx(1, abs=1e-7)
    assert torus.multiplier_real[0, 0] == approx(np.cos(0.6 * np.pi), abs=1e-7)


def test_period_doubling_and_the_doubled_cycle(toy, systems, rows):
    """A plane that turns half way round with the cycle, and grows at the rate radius - 1/2."""

    def rates(x, y, u, v, m):
        u_rate, v_rate = systems.radial(u, v, -0.5 - u * u - v * v, 0.5)
        return (
            *systems.radial(x, y, m - x * x - y * y),
            u_rate + x * u + y * v,
            v_rate + y * u - x * v,
        )

    model = toy("xyuv", rates, m=0.0)
    flip = rows(from_origin(model, (-0.5, 1)), "period_doubling")
    assert flip.m.item() == approx(0.25, abs=1e-7)
    ds = cycles(model, flip, "m", (-0.5, 1))
    assert_allclose(ds.period, 4 * np.pi, rtol=1e-8)
    assert_allclose(ds.u_max**2, np.sqrt(ds.m) - 0.5, atol=1e-7)
    assert ds.stable[1:].all() and ds.m[-1] == 1


def test_deep_troughs_in_any_units(systems, from_hopf):
    def rates(t, logs):
        prey, predators = np.exp(logs)
        return 1 - prey / 20 - predators / (1 + prey), prey / (1 + prey) - 0.5

    turns = [lambda t, logs: rates(t, logs)[0], lambda t, logs: logs[0]]
    run = solve_ivp(rates, (0, 400), [0, 0], "DOP853", rtol=1e-12, atol=1e-12, events=turns)
    period, trough = (
        run.t_events[1][-1] - run.t_events[1][-3],
        np.exp(run.y_events[0][-3:, 0].min()),
    )
    assert trough < 1e-10
    for N, rate in [(1, 1), (1e9, 3e-8)]:
        last = from_hopf(systems.predation.with_params(N=N, rate=rate), "K", (2, 20)).isel(point=-1)
        assert last.period * rate == approx(period, rel=1e-6)
        assert last.prey_min / N == approx(trough, rel=1e-6, abs=0)


def test_a_conserved_total_and_outputs(from_hopf):
    """With infection βSI², the model with and without its implied state has the same cycles."""

    def rates(y, p, R):
        infection = p.beta * y.S * y.I**2
        return {"S": 0.1 * R - infection, "I": infection - y.I}

    full = ef.Model(
        "three",
        ["S", "I", "R"],
        {"beta": 60.0},
        rhs=lambda t, y, p: rates(y, p, y.R) | {"R": y.I - 0.1 * y.R},
        outputs={"ever": lambda t, y, p: y.I + y.R},
        initial={"S": 0.9, "I": 0.1},
    )
    reduced = ef.Model(
        "two",
        ["S", "I"],
        {"beta": 60.0},
        rhs=lambda t, y, p: rates(y, p, 1 - y.S - y.I),
        initial={"S": 0.9, "I": 0.1},
    )
    three, two = (
        from_hopf(full, "beta", (30, 200)),
        from_hopf(reduced, "beta", (30, 200), phases=6001),
    )
    assert_allclose(three.S + three.I + three.R, 1, rtol=1e-7)
    assert_allclose(three.ever_max, 1 - three.S_min, rtol=1e-7)
    assert three.sizes["mode"] == 1
    assert three.beta.values[[0, -1]] == approx(two.beta.values[[0, -1]], rel=1e-6)
    # In a plane the multiplier is Liouville's integral, also where decay and growth nearly cancel.
    trace = (two.beta * two.I * (2 * two.S - two.I) - 1.1).isel(phase=slice(1, None)).mean("phase")
    resolved = two.period.values < 60
    assert_allclose(
        np.log(two.multiplier_real[resolved, 0]), (trace * two.period)[resolved], atol=1e-4
    )
    assert (two.bifurcation == "cycle_fold").sum() == 1
    row = three.isel(point=three.sizes["point"] // 3)
    same = cycles(reduced, row, "beta", (row.beta.item(), row.beta.item() + 0.01)).isel(point=0)
    for name in ("period", "I_max", "multiplier_real"):
        assert_allclose(same[name], row[name], rtol=1e-6)


def test_too_few_points_warn(systems, from_hopf):
    with pytest.warns(ef.EpiframeWarning, match="Raise `max_points`"):
        ds = from_hopf(systems.bautin, "m", (-1, 1), max_points=5)
    assert ds.end_reason.values[-1] == "reached max_points"


def test_bad_starts(systems, van_der_pol, rows):
    diagram = continuation(systems.lorenz, "r", (0, 30))
    hopf, resting = rows(diagram, "hopf").isel(point=0), van_der_pol.with_params(m=-0.3)
    for arguments, message in [
        ((systems.lorenz, rows(diagram, "pitchfork"), "r", (0, 30)), "a pitchfork point"),
        ((systems.lorenz, diagram.isel(point=1), "r", (0, 30)), "an ordinary point"),
        ((systems.lorenz, hopf, "r", (0, 20)), "outside the bounds"),
        ((systems.lorenz.with_params(s=2), hopf, "r", (0, 30)), "other values of s"),
        ((resting, ef.simulate(resting, np.linspace(0, 60, 99)), "m", (-1, 1)), "not settled"),
    ]:
        with pytest.raises(ef.InputError, match=message):
            cycles(*arguments)
