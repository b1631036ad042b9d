import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import minimize_scalar

import epiframe as ef
from epiframe_bifurcation import continuation


def exactly(value):
    return approx(value, rel=1e-8, abs=1e-10)


def test_folds_of_the_cubic(systems, rows, labels):
    ds = continuation(systems.cusp, "m", (-1, 1))
    assert labels(ds) == ["fold", "fold"]
    assert rows(ds, "fold").m.values == exactly([2 / 27**0.5, -2 / 27**0.5])
    assert rows(ds, "fold").x.values == exactly([-(3**-0.5), 3**-0.5])
    assert_allclose(ds.m + ds.x - ds.x**3, 0, atol=1e-12)
    assert_allclose(ds.eigenvalue_real[:, 0], 1 - 3 * ds.x**2, atol=1e-9)
    assert (ds.stable == (3 * ds.x**2 > 1 + 1e-8)).all()
    assert set(ds.branch.values) == {0}
    assert list(ds.m.values[[0, -1]]) == [-1, 1]
    assert (np.diff(ds.x) > 0).all()


@pytest.mark.parametrize(
    "k", [3 * (1e-4 / 4) ** (2 / 3), 3 * (1e-4 / 2) ** 2], ids=["in m", "in x"]
)
@pytest.mark.parametrize("bounds", [(-1, 1), (-0.37, 2.9)])
def test_two_folds_1e_4_apart(systems, rows, k, bounds):
    folds = rows(continuation(systems.cusp.with_params(k=k), "m", bounds), "fold")
    assert folds.x.values == exactly([-((k / 3) ** 0.5), (k / 3) ** 0.5])
    assert folds.m.values == approx([2 * (k / 3) ** 1.5, -2 * (k / 3) ** 1.5], rel=1e-6)


@pytest.mark.parametrize("k", [0.0, -1e-6])
def test_no_fold_up_to_the_cusp(systems, labels, k):
    assert labels(continuation(systems.cusp.with_params(k=k), "m", (-1, 1))) == []


@pytest.mark.parametrize("seeds", [52, [-0.5], [0.5]])
def test_pitchfork_is_named_once_and_each_branch_traced_once(systems, rows, labels, seeds):
    ds = continuation(systems.cusp, "k", (-1, 1), seeds=seeds)
    assert labels(ds) == ["pitchfork"]
    assert rows(ds, "pitchfork").k.item() == exactly(0)
    trivial, side = (branch for _, branch in ds.groupby("branch"))
    assert_allclose(trivial.x, 0, atol=1e-14)
    assert_allclose(side.x**2, side.k, atol=1e-12)
    assert sorted(side.x.values[[0, -1]]) == exactly([-1, 1])


def test_lorenz(systems, rows, labels):
    ds = continuation(systems.lorenz, "r", (0, 30))
    # The origin is a neutral saddle at r = 1 + 8/3 * (8/3 + 11) / 10, which is no Hopf point.
    assert labels(ds) == ["hopf", "hopf", "pitchfork"]
    assert rows(ds, "pitchfork").r.item() == exactly(1)
    hopf = rows(ds, "hopf")
    assert hopf.r.values == exactly([470 / 19] * 2)
    assert hopf.frequency.values == exactly([(8 / 3 * (470 / 19 + 10)) ** 0.5] * 2)
    assert (hopf.lyapunov_coefficient > 0).all()
    assert np.isnan(ds.frequency[ds.bifurcation != "hopf"]).all()


@pytest.mark.parametrize("a", [-1.0, 0.3])
@pytest.mark.parametrize("bounds", [(-1, 1), (0, 1)])
def test_lyapunov_coefficient_of_the_normal_form(systems, rows, a, bounds):
    hopf = rows(continuation(systems.bautin.with_params(a=a), "m", bounds), "hopf")
    assert hopf.m.item() == exactly(0)
    assert hopf.frequency.item() == exactly(1)
    # With an eigenvector of length 1, the radius is √2 times the normal form's.
    assert hopf.lyapunov_coefficient.item() == exactly(2 * a)


def test_lyapunov_coefficient_with_quadratic_terms(toy, rows):
    def rates(x, y, m):
        return m * x - 2 * y + x * x + 3 * x * y - x**3, 2 * x + m * y + x * x / 2 - y * y

    hopf = rows(continuation(toy("xy", rates, m=0.0), "m", (-0.1, 0.1), seeds=2), "hopf")
    # The planar formula for r' = a r³, with f_xx = 2, f_xy = 3, f_xxx = -6, g_xx = 1, g_yy = -2.
    a = -6 / 16 + (3 * 2 - 2 * 1) / (16 * 2)
    at_origin = np.abs(hopf.x.values) < 1e-9
    assert hopf.lyapunov_coefficient.values[at_origin] == exactly([2 * a / 2])


def test_two_hopf_points_within_one_step(toy, systems, rows):
    model = toy("xy", lambda x, y, m: systems.radial(x, y, 1e-8 - (m - 0.3) ** 2 - x * x), m=0.0)
    ds = continuation(model, "m", (-1, 1), within={"x": (-0.5, 0.5), "y": (-0.5, 0.5)})
    assert rows(ds, "hopf").m.values == exactly([0.3 - 1e-4, 0.3 + 1e-4])
    first, second = rows(ds, "hopf").point.values
    assert second - first > 1 and not ds.stable[first:second].any()


def test_a_centre_is_no_hopf_point_and_not_stable(labels):
    ds = continuation(ef.model("lotka_volterra"), "beta", (0.5, 2))
    assert labels(ds) == []
    assert not ds.stable.any()
    assert ds.predators.max() == exactly(200)


def test_a_detached_loop_just_wider_than_two_percent(toy, rows):
    model = toy("x", lambda x, m: [(x + 1) * (0.0102**2 - (m - 0.613) ** 2 - (x - 1) ** 2)], m=0.0)
    ds = continuation(model, "m", (0, 1))
    assert sorted(rows(ds, "fold").m.values) == exactly([0.613 - 0.0102, 0.613 + 0.0102])
    loop = ds.isel(point=ds.x.values > 0)
    assert len(set(loop.branch.values)) == 1 and len(set(ds.branch.values)) == 2
    assert loop.end_reason.values[-1] == "closed loop"
    angle = np.unwrap(np.arctan2(loop.x - 1, loop.m - 0.613))
    assert abs(angle[-1] - angle[0]) == approx(2 * np.pi, abs=1e-4)


def test_branches_that_nearly_cross_are_kept_apart(toy, labels):
    ds = continuation(toy("x", lambda x, m: [1e-9 + x * (m - x)], m=0.0), "m", (-1, 1))
    assert labels(ds) == []
    assert sorted(len(set(np.sign(b.x.values))) for _, b in ds.groupby("branch")) == [1, 1]


def test_a_crossing_of_two_curved_branches(toy, rows, labels):
    def rates(x, y, m):
        return (y - 1 - m * m) * (x - jnp.exp(m / 2) - m), x - y

    ds = continuation(toy("xy", rates, m=0.0), "m", (-0.8, 0.9))
    assert labels(ds) == ["transcritical"]
    crossing = rows(ds, "transcritical")
    assert [crossing.m.item(), crossing.x.item()] == exactly([0, 1])


def test_tuberculosis(rows, labels):
    ds = ef.analyse("continuation", ef.model("tuberculosis"), param="gamma0", bounds=(0.01, 0.5))
    assert labels(ds) == ["fold", "transcritical"]
    fold, crossing = rows(ds, "fold"), rows(ds, "transcritical")
    assert crossing.gamma0.item() == exactly(0.1587161450)
    assert crossing.reproduction_number.item() == exactly(1)
    assert fold.gamma0.item() == exactly(0.3244513448)
    assert fold.uninfected.item() == exactly(64.4390798788)
    assert fold.reproduction_number.item() == approx(0.8180941, abs=1e-7)
    healthy, endemic = (branch for _, branch in ds.groupby("branch"))
    assert (healthy.infectious == 0).all() and (endemic.infectious >= 0).all()
    assert (healthy.stable == (healthy.reproduction_number < 1 - 1e-8)).all()
    assert endemic.end_reason.values[-1] == "reached the edge of the feasible region"
    assert endemic.gamma0.values[-1] == exactly(0.1587161450)
    assert json.loads(ds.attrs["warnings"]) == [] and ds.converged.all()


@pytest.mark.parametrize(
    ("response", "P", "folds"),
    [
        ("saturating", 5 / 3, [0.8298923973]),
        ("saturating", 1.6, [0.8456148659]),
        ("saturating", 0.8, []),
        ("sigmoid", 0.9, []),
        ("sigmoid", 1.8, [1.0956556323, 1.1887952938]),
        ("sigmoid", 2.5, [0.9042549396, 1.1370768134]),
    ],
)
def test_carriers(rows, labels, response, P, folds):
    ds = continuation(ef.model("carriers", response=response, P=P), "R0", (0.5, 2))
    assert labels(ds) == ["fold"] * len(folds) + ["transcritical"]
    assert sorted(rows(ds, "fold").R0.values) == exactly(folds)
    assert rows(ds, "transcritical").R0.item() == exactly(1)


def test_carriers_just_past_the_cusp(rows):
    P = 1.2836326148 + 1e-5

    def curve(x):
        return 0.03 * (1 + x) / (0.03 + P * 0.04 * x * x / (x * x + 2))

    xs = np.linspace(0.3, 2, 200_001)
    turns = xs[1:-1][np.diff(np.sign(np.diff(curve(xs)))) != 0]
    ds = continuation(ef.model("carriers", response="sigmoid", P=P), "R0", (0.5, 2))
    assert len(turns) == 2
    assert sorted(1 / rows(ds, "fold").S.values - 1) == approx(turns, abs=2e-5)


def test_a_fold_just_beside_the_branch_point(rows):
    P = 5 / 6 + 2e-3
    lowest = minimize_scalar(
        lambda x: 0.03 * (1 + x) / (0.03 + P * 0.04 * -np.expm1(-0.9 * x)),
        bounds=(0, 0.1),
        options={"xatol": 1e-10},
    )
    ds = continuation(ef.model("carriers", P=P), "R0", (0.5, 2))
    assert rows(ds, "fold").R0.item() == approx(lowest.fun, abs=1e-11)


@pytest.mark.parametrize(
    ("param", "bounds", "value"),
    [
        ("c", (1000, 4000), 2369.8282276),
        ("phi", (0, 3), 1.5798773896),
        ("b", (15, 30), 24.3016273603),
    ],
)
def test_hiv(rows, labels, param, bounds, value):
    ds = continuation(ef.model("hiv"), param, bounds)
    assert labels(ds) == ["transcritical"]
    assert rows(ds, "transcritical")[param].item() == exactly(value)
    endemic = ds.isel(point=ds.infected.values > 1e-9)
    assert endemic.stable.all() and (endemic.reproduction_number > 1).all()


@pytest.mark.parametrize(("N", "rate"), [(1, 1), (1e9, 1 / 31_557_600), (1e-6, 1e4)])
def test_units_do_not_matter(systems, rows, labels, N, rate):
    ds = continuation(systems.predation.with_params(N=N, rate=rate), "K", (0.5, 6))
    assert labels(ds) == ["hopf", "transcritical"]
    assert rows(ds, "transcritical").K.item() == exactly(1)
    hopf = rows(ds, "hopf")
    assert [hopf.K.item(), hopf.prey.item() / N] == exactly([3, 1])
    assert hopf.frequency.item() / rate == exactly(6**-0.5)
    assert hopf.lyapunov_coefficient.item() < 0


def test_tuberculosis_in_head_counts_and_seconds(rows):
    model, year = ef.model("tuberculosis"), 31_557_600
    rates = ["mu", "mu1", "mu2", "alpha", "beta", "delta", "delta0", "eps1", "eps2"]
    model = model.with_params(
        n=1e9, inflow=2.22e7 / year, **{name: model.params[name] / year for name in rates}
    ).with_initial(uninfected=99e7, infectious=1e7)
    ds = continuation(model, "gamma0", (0.01 / year, 0.5 / year))
    assert rows(ds, "transcritical").gamma0.item() * year == exactly(0.1587161450)
    assert rows(ds, "fold").gamma0.item() * year == exactly(0.3244513448)
    assert rows(ds, "fold").uninfected.item() == exactly(64.4390798788e7)


def test_a_range_of_many_decades(rows):
    ds = continuation(ef.model("hiv"), "c", (1, 1e10))
    assert rows(ds, "transcritical").c.item() == exactly(2369.8282276)


def test_a_conserved_total(rows, labels):
    ds = continuation(ef.model("seirs"), "beta", (0.05, 1))
    assert labels(ds) == ["transcritical"]
    assert rows(ds, "transcritical").beta.item() == exactly(0.2)
    assert_allclose(ds.S + ds.E + ds.I + ds.R, 1, rtol=1e-12)
    assert_allclose(ds.reproduction_number, ds.beta / 0.2, rtol=1e-10)
    endemic = ds.isel(point=ds.I.values > 1e-9)
    assert_allclose(endemic.S, 0.2 / endemic.beta, rtol=1e-10)
    assert endemic.stable.all() and ds.sizes["mode"] == 3


def test_a_total_that_is_conserved_only_at_a_bound(labels):
    ds = continuation(ef.model("seirs"), "mu", (0, 0.05))
    assert labels(ds) == []
    assert_allclose(ds.S + ds.E + ds.I + ds.R, 1, rtol=1e-6)
    assert [float(branch.mu.min()) for _, branch in ds.groupby("branch")] == [0, 0]


def test_a_total_that_follows_the_parameter(rows):
    model = ef.Model(
        "sis",
        ["S", "I"],
        {"N": 1e6, "beta": 1e-6},
        flows=[
            ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
            ef.Flow("I", "S", lambda t, y, p: 0.25 * y.I),
        ],
        infected=["I"],
        outputs={"prevalence": lambda t, y, p: y.I / p.N},
        initial=lambda p: {"S": p.N - 1, "I": 1},
    )
    ds = continuation(model, "N", (1e4, 2e6))
    assert rows(ds, "transcritical").N.item() == exactly(2.5e5)
    assert_allclose(ds.S + ds.I, ds.N, rtol=1e-12)
    assert_allclose(ds.reproduction_number, ds.N / 2.5e5, rtol=1e-10)
    assert ds.prevalence.max() == exactly(1 - 2.5e5 / 2e6)


@pytest.mark.parametrize(("N", "day"), [(1, 1), (8e9, 86_400)])
def test_imperfect_vaccination_from_one_case_in_billions(vaccination, rows, labels, N, day):
    model = vaccination.with_params(N=N, rate=1 / day)
    ds = continuation(model, "beta", (0, 10))
    assert labels(ds) == ["fold", "transcritical"] and len(set(ds.branch.values)) == 2
    assert_allclose(ds.S + ds.I + ds.V, N, rtol=1e-12)
    # Endemic shares i solve 0.2·beta·i² + (0.322 - 0.2·beta)·i + 0.5252/beta - 0.12 = 0.
    beta = np.polynomial.Polynomial([0, 1])
    fold = ((0.322 - 0.2 * beta) ** 2 - 0.8 * (0.5252 - 0.12 * beta)).roots().max()
    assert rows(ds, "fold").beta.item() == exactly(fold)
    assert rows(ds, "transcritical").beta.item() == exactly(0.5252 / 0.12)


def test_r0_along_a_moving_disease_free_state(vaccination):
    ds = continuation(vaccination, "phi", (0, 1))
    expected = 3 / 1.01 * (0.02 + 0.2 * ds.phi) / (0.02 + ds.phi)
    assert_allclose(ds.reproduction_number, expected, rtol=1e-10)


def test_a_contact_matrix_has_one_threshold(rows, labels):
    """Its other eigenvalues cross too, but the states born there have negative cases."""
    contacts = np.array([[5.0, 2.0, 0.1], [0.1, 5.0, 2.0], [2.0, 0.1, 5.0]])
    model = ef.Model(
        "ages",
        {"I": ef.State(dims="age")},
        {"q": 1.0, "C": ef.Param(contacts, dims=("age", "age_to"))},
        rhs=lambda t, y, p: {"I": p.q * (1 - y.I) * (p.C @ y.I) - y.I},
        coords={"age": ["a", "b", "c"]},
    )
    for matrix in (contacts, contacts + contacts.T + np.diag([0, 1, 2])):
        ds = continuation(model.with_params(C=matrix), "q", (0, 1))
        assert labels(ds) == ["transcritical"] and ds.I.dims == ("point", "age")
        assert rows(ds, "transcritical").q.item() == exactly(
            1 / max(abs(np.linalg.eigvals(matrix)))
        )
    ds = continuation(model.with_params(q=0.15), "C_a_b", (0, 3))
    contacts[0, 1] = rows(ds, "transcritical").C_a_b.item()
    assert 0.15 * max(abs(np.linalg.eigvals(contacts))) == exactly(1)


def test_a_treatment_capacity_is_a_corner_of_one_branch(toy, rows):
    model = toy("x", lambda x, m: [m * x * (10 - x) - x - 3 * jnp.minimum(x, 1.0)], m=0.0)
    ds = continuation(model, "m", (0.05, 1), within={"x": (0.1, 10)})
    # Above capacity m = (x + 3) / (x (10 - x)), which is least where x² + 6x = 30.
    x = 39**0.5 - 3
    folds = rows(ds, "fold").sortby("x")
    assert folds.m.values == exactly([4 / 9, (x + 3) / (x * (10 - x))])
    assert len(set(ds.branch.values)) == 1 and ds.converged.all()


def test_rounding_makes_no_folds_on_an_upright_branch(toy, labels):
    model = toy("x", lambda x, m: [m * x / (1 + x**10) - 0.1 * x], m=0.2)
    assert labels(continuation(model, "m", (0, 1), within={"x": (0, 2)})) == ["pitchfork"]


def test_two_eigenvalues_that_cross_together(rows):
    def rhs(t, y, p):
        return {"a": y.a * (p.m - y.a), "b": y.b * (p.m - y.b)}

    ds = continuation(ef.Model("twins", ["a", "b"], {"m": 1.0}, rhs=rhs), "m", (-1, 1.3))
    assert rows(ds, "transcritical").m.values == exactly([0])
    ends = ds.isel(point=ds.m.values == 1.3)
    assert sorted(zip(ends.a.values.round(9), ends.b.values.round(9), strict=True)) == [
        (0, 0),
        (0, 1.3),
        (1.3, 0),
        (1.3, 1.3),
    ]


def test_within_ends_a_branch(systems, labels):
    ds = continuation(systems.cusp, "m", (-1, 1), within={"x": (0, 1.2)})
    assert labels(ds) == ["fold"]
    assert sorted(ds.x.values[[0, -1]]) == exactly([0, 1.2])


def test_a_branch_that_runs_to_infinity(toy):
    ds = continuation(toy("x", lambda x, m: [1 - m * x], m=1.0), "m", (-1, 1))
    assert list(ds.end_reason.values).count("state grows without bound") == 2
    assert_allclose(ds.m * ds.x, 1, rtol=1e-8)


def test_a_branch_that_cannot_be_followed_is_returned_with_the_reason(toy):
    model = toy("x", lambda x, m: [1 + m - x + 0 * jnp.sqrt(0.7 - m)], m=0.0)
    with pytest.warns(ef.EpiframeWarning, match=r"cut short at m = 0\.7"):
        ds = continuation(model, "m", (0, 1))
    assert ds.m.max() == approx(0.7, abs=1e-6)
    assert ds.end_reason.values[-1] == "no convergence at the smallest step"
    assert "cut short" in ds.attrs["warnings"]


def test_over_pads_the_rows(systems):
    ds = ef.analyse("continuation", systems.cusp, param="m", bounds=(-1, 1), over={"k": [-1, 1]})
    assert (ds.bifurcation == "fold").sum("point").values.tolist() == [0, 2]
    assert (ds.found == ds.m.notnull()).all() and not ds.found.all()


def test_planted_folds_are_all_found(toy, rows):
    """The branch m = g(x) turns where g' has its planted roots, in units drawn at random."""

    def rates(x, m, a, b, c, size):
        z = x / size
        g = z**4 / 4 - (a + b + c) * z**3 / 3 + (a * b + b * c + a * c) * z**2 / 2 - a * b * c * z
        return [size * (m - g)]

    random, model = np.random.default_rng(0), toy("x", rates, m=0.0, a=0.0, b=0.0, c=0.0, size=1.0)
    for _ in range(8):
        a, c = random.uniform(-1, 1, 2)
        b, size = a + 10 ** random.uniform(-3.5, -1), 10 ** random.uniform(-6, 9)
        drawn = model.with_params(a=a, b=b, c=c, size=size).with_initial(x=size)
        folds = rows(continuation(drawn, "m", (-2, 2)), "fold")
        assert sorted(folds.x.values / size) == exactly(sorted([a, b, c]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"param": "betta"}, "Did you mean 'beta'"),
        ({"param": ["beta"]}, "Unknown parameter"),
        ({"bounds": (1, 1)}, "empty"),
        ({"bounds": (1, 0.5)}, "lower < upper"),
        ({"bounds": (0, np.inf)}, "not finite"),
        ({"bounds": 3}, "two numbers"),
        ({"bounds": (-1, 1)}, "outside its bounds"),
        ({"seeds": 0}, "`seeds`"),
        ({"seeds": [7.0]}, "from 0.1 to 1"),
        ({"within": {"J": (0, 1)}}, "Unknown state 'J'"),
        ({"max_points": 2.5}, "`max_points`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ef.InputError, match=message):
        continuation(ef.model("seirs"), **{"param": "beta", "bounds": (0.1, 1)} | options)


def test_models_that_have_no_diagram():
    with pytest.raises(ef.InputError, match=r"is an array.*'stay_A'"):
        continuation(ef.model("ross_macdonald"), "stay", (0, 1))
    with pytest.raises(ef.InputError, match="'gamma' varies in time"):
        continuation(ef.model("seirs", gamma=ef.Schedule({0: 0.2, 5: 0.3})), "beta", (0.1, 1))
    with pytest.raises(ef.ComputeError, match="isolated"):
        continuation(ef.Model(**ef.model("sir").arguments | {"infected": []}), "beta", (0.1, 1))
