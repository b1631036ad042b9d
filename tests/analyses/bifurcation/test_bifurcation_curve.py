import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import epiframe as ef
from epiframe_bifurcation import bifurcation_curve, continuation


def exactly(value):
    return approx(value, rel=1e-8, abs=1e-9)


@pytest.fixture(scope="module")
def first(rows):
    """The first row with a label in a new diagram."""
    return lambda label, *arguments: rows(continuation(*arguments), label).isel(point=0)


def test_cusp(systems, first, rows, labels):
    fold = first("fold", systems.cusp, "m", (-1, 1))
    ds = bifurcation_curve(systems.cusp, fold, {"m": (-1, 1), "k": (-1, 1.5)})
    assert labels(ds) == ["cusp"] and ds.attrs["curve"] == "fold"
    cusp = rows(ds, "cusp")
    assert [cusp.m.item(), cusp.k.item(), cusp.x.item()] == exactly([0, 0, 0])
    assert_allclose(27 * ds.m**2, 4 * ds.k**3, atol=1e-11)
    assert list(ds.k.values[[0, -1]]) == [1.5, 1.5]
    again = bifurcation_curve(systems.cusp, cusp, {"m": (-1, 1), "k": (-1, 1.5)})
    assert labels(again) == ["cusp"]


def test_bogdanov_takens_from_both_curves(systems, first, rows, labels):
    model, box = systems.takens, {"b1": (-1, 1), "b2": (-1.5, 1)}
    folds = bifurcation_curve(model, first("fold", model, "b1", (-1, 1)), box)
    assert_allclose(folds.b1, folds.b2**2 / 4, atol=1e-12)
    meeting = rows(folds, "bogdanov_takens")
    assert [meeting.b1.item(), meeting.b2.item()] == exactly([0, 0])
    for start in (first("hopf", model, "b1", (-1, 1)), meeting):
        hopf = bifurcation_curve(model, start, box)
        assert labels(hopf) == ["bogdanov_takens"] and hopf.attrs["curve"] == "hopf"
        assert_allclose(hopf.b1, 0, atol=1e-12)
        assert_allclose(hopf.frequency**2, -hopf.b2, atol=1e-11)
        assert rows(hopf, "bogdanov_takens").b2.item() == exactly(0)
        assert [hopf.b2.min(), hopf.b2.max()] == exactly([-1.5, 0])


def test_bautin(systems, first, rows, labels):
    start = first("hopf", systems.bautin, "m", (-1, 1))
    ds = bifurcation_curve(systems.bautin, start, {"m": (-1, 1), "a": (-0.7, 2)})
    assert labels(ds) == ["bautin"]
    assert rows(ds, "bautin").a.item() == exactly(0)
    assert_allclose(ds.lyapunov_coefficient, 2 * ds.a, atol=1e-9)


def test_the_pole_at_a_zero_eigenvalue_is_no_bautin_point(toy, systems, rows, labels):
    def rates(x, y, z, m, k):
        return *systems.radial(x, y, m + z), k - z * z + x * x + y * y

    model = toy("xyz", rates, m=0.0, k=0.25)
    start = rows(continuation(model, "m", (-1, 0), seeds=2), "hopf").isel(point=0)
    ds = bifurcation_curve(model, start, {"m": (-1, 1), "k": (-1, 2)})
    assert ds.lyapunov_coefficient.min() < 0 < ds.lyapunov_coefficient.max()
    assert labels(ds) == []


def test_lorenz_hopf_and_pitchfork_curves(systems, rows, labels):
    diagram, box = continuation(systems.lorenz, "r", (0, 30)), {"r": (0, 60), "s": (4, 30)}
    hopf = bifurcation_curve(systems.lorenz, rows(diagram, "hopf").isel(point=0), box)
    assert_allclose(hopf.r, hopf.s * (hopf.s + 17 / 3) / (hopf.s - 11 / 3), rtol=1e-10)
    pitchfork = bifurcation_curve(systems.lorenz, rows(diagram, "pitchfork"), box)
    assert_allclose(pitchfork.r, 1, rtol=1e-10)
    assert labels(pitchfork) == [] and [pitchfork.s.min(), pitchfork.s.max()] == [4, 30]


def test_a_closed_curve(toy, systems, first):
    def rates(x, y, a, b):
        return systems.radial(x, y, 1 - a * a - b * b - x * x - y * y)

    model = toy("xy", rates, a=0.0, b=0.0)
    ds = bifurcation_curve(model, first("hopf", model, "a", (0, 2)), {"a": (-2, 2), "b": (-2, 2)})
    assert_allclose(ds.a**2 + ds.b**2, 1, rtol=1e-10)
    assert np.ptp(np.unwrap(np.arctan2(ds.b, ds.a))) == approx(2 * np.pi, abs=1e-6)


def test_cusp_of_the_sigmoid_carriers(first, rows):
    start = first("fold", ef.model("carriers", response="sigmoid", P=1.8), "R0", (0.5, 2))
    # The start says where in the plane it is, whatever the model's own P.
    model = ef.model("carriers", response="sigmoid")
    cusp = rows(bifurcation_curve(model, start, {"R0": (0.5, 2), "P": (0.5, 3)}), "cusp")
    assert [cusp.P.item(), cusp.R0.item()] == exactly([1.2836326148, 1.2721655270])


@pytest.mark.parametrize("label", ["fold", "transcritical"])
def test_where_the_carriers_turn_backward(first, rows, labels, label):
    model = ef.model("carriers")
    start = first(label, model, "R0", (0.5, 2))
    ds = bifurcation_curve(model, start, {"R0": (0.5, 2), "P": (0.2, 3)})
    assert labels(ds) == ["cusp"]
    assert [rows(ds, "cusp").P.item(), rows(ds, "cusp").R0.item()] == exactly([5 / 6, 1])
    assert ds.P.min() == exactly(5 / 6 if label == "fold" else 0.2)


def test_bistable_region_of_tuberculosis(rows):
    model, box = ef.model("tuberculosis"), {"gamma0": (0.01, 1), "pr": (0, 1)}
    diagram = continuation(model, "gamma0", (0.01, 0.5))
    folds = bifurcation_curve(model, rows(diagram, "fold"), box)
    threshold = bifurcation_curve(model, rows(diagram, "transcritical"), box)
    assert_allclose(threshold.gamma0, 0.1587161450, rtol=1e-8)
    assert (threshold.infectious == 0).all()
    turn = rows(threshold, "cusp").pr.item()
    assert rows(folds, "cusp").pr.item() == exactly(turn)
    for factor, direction in ((0.999, "forward"), (1.001, "backward")):
        nearby = model.with_params(pr=factor * turn)
        found = ef.analyse("threshold", nearby, param="gamma0", bounds=(0.01, 0.5))
        assert found.direction.item() == direction
    row = folds.isel(point=folds.sizes["point"] // 2)
    slice_ = continuation(model.with_params(pr=row.pr.item()), "gamma0", (0.01, 1))
    assert rows(slice_, "fold").gamma0.item() == exactly(row.gamma0.item())


def test_r0_curves_with_a_conserved_total_far_from_their_start(vaccination, first):
    start = first("transcritical", vaccination, "beta", (0, 10))
    box, over = {"beta": (0, 20), "phi": (0, 2)}, {"leak": [0.2, 0.05, 0.9]}
    ds = bifurcation_curve(vaccination, start, box, over=over)
    assert (ds.status == "ok").all() and (ds.phi.min("point") == 0).all()
    number = ds.beta / 1.01 * (0.02 + ds.leak * ds.phi) / (0.02 + ds.phi)
    for values in (number, ds.reproduction_number):
        assert_allclose(values.transpose(*ds.found.dims).values[ds.found], 1, rtol=1e-10)


def test_gray_scott(toy, rows):
    def rates(a, b, f, k):
        return f * (1 - a) - a * b * b, a * b * b - (f + k) * b

    model, box = toy("ab", rates, {"a": 1.0}, f=0.04, k=0.06), {"f": (0, 0.3), "k": (0, 0.08)}
    isola = continuation(model, "f", (0.01, 0.3))
    assert sorted(rows(isola, "fold").f.values) == exactly([0.04, 0.09])
    # The Hopf curve runs into the corner f = k = 0, where every state is at rest.
    with pytest.warns(ef.EpiframeWarning, match="no convergence"):
        ds = bifurcation_curve(model, rows(isola, "hopf"), box)
    for label, place in [("bautin", [3 / 256, 9 / 256]), ("bogdanov_takens", [1 / 16, 1 / 16])]:
        assert [rows(ds, label).f.item(), rows(ds, label).k.item()] == exactly(place)
    assert rows(ds, "bogdanov_takens").end_reason.item() == "the frequency falls to zero"


def test_head_counts_and_seconds(systems, first):
    model = systems.predation.with_params(N=1e9, rate=3e-8)
    start = first("hopf", model, "K", (0.5, 6))
    ds = bifurcation_curve(model, start, {"K": (1, 6), "rate": (1e-8, 1e-6)})
    assert_allclose(ds.K, 3, rtol=1e-10)
    assert_allclose(ds.frequency, ds.rate / 6**0.5, rtol=1e-9)
    assert [ds.rate.min(), ds.rate.max()] == [1e-8, 1e-6]


def test_a_branch_point_that_comes_apart(toy, first):
    model = toy("x", lambda x, m, e: [e + x * (m - x)], m=0.0, e=0.0)
    start = first("transcritical", model, "m", (-1, 1))
    with pytest.raises(ef.ComputeError, match="does not persist"):
        bifurcation_curve(model, start, {"m": (-1, 1), "e": (-1, 1)})


def test_bad_starts(systems, rows):
    model, box = systems.cusp, {"m": (-1, 1), "k": (-1, 2)}
    diagram = continuation(model, "m", (-1, 1))
    fold = rows(diagram, "fold").isel(point=0)
    for arguments, message in [
        ((model, diagram.isel(point=1), box), "an ordinary one"),
        ((model, diagram, box), r"special points are at k = \d+ \(fold\)"),
        ((model, 0.3, box), "but is 0.3"),
        ((model, fold, {"m": (-1, 1)}), "two parameters"),
        ((model, fold, {"m": (-1, 1), "kk": (0, 1)}), "Did you mean 'k'"),
        ((model, fold, {"m": (-1, 1), "k": (2, 3)}), "k = 1, outside the bounds"),
        ((model, fold.assign(x=fold.x + 0.05), box), "not at or near a simple fold"),
        ((systems.bautin, fold, {"m": (-1, 1), "a": (0, 2)}), "does not hold the state 'y'"),
    ]:
        with pytest.raises(ef.InputError, match=message):
            bifurcation_curve(*arguments)


def test_a_bound_at_which_the_rates_are_not_finite():
    flows = [
        ef.Flow("S", "I", lambda t, y, p: p.b * y.S * y.I),
        ef.Flow("I", "R", lambda t, y, p: y.I / 5),
        ef.Flow("R", "S", lambda t, y, p: y.R / p.L),
    ]
    params, start = {"b": 0.5, "L": 100}, {"S": 0.99, "I": 0.01}
    model = ef.Model("sirs", list("SIR"), params, flows=flows, infected=["I"], initial=start)
    diagram = ef.analyse("continuation", model, param="b", bounds=(0.1, 1))
    point = diagram.isel(point=diagram.bifurcation == "transcritical")
    with pytest.warns(ef.EpiframeWarning, match="cut short"):
        ds = ef.analyse(
            "bifurcation_curve", model, start=point, params={"b": (0, 1), "L": (0, 1e3)}
        )
    np.testing.assert_allclose(ds.b, 0.2, 1e-8)
    assert ds.L.min() < 1
