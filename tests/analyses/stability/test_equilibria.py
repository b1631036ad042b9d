import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiframe as ef
from epiframe_stability import equilibria


def spectrum(ds):
    return (ds.eigenvalue_real + 1j * ds.eigenvalue_imag).values


def test_the_system_with_five(five):
    ds, root = equilibria(five), 2**0.25
    np.testing.assert_allclose(np.c_[ds.x, ds.y], [[-root, 0], [0, -1], [0, 0], [0, 1], [root, 0]])
    node = [1 - 2**0.5, -8]
    np.testing.assert_allclose(spectrum(ds), [node, [1, -2], [2, 1], [1, -2], node], rtol=1e-12)
    assert ds.kind.values.tolist() == ["node", "saddle", "node", "saddle", "node"]
    assert ds.stable.values.tolist() == [True, False, False, False, True]
    assert equilibria(five, within={"x": (0.5, None)}).x.values == pytest.approx([root])
    with pytest.warns(ef.EpiframeWarning, match="No equilibrium"):
        assert equilibria(five, within={"x": (5, 6)}).sizes["equilibrium"] == 0


def test_a_focus_and_its_hurwitz_determinants(plain):
    model = plain("xy", lambda x, y, p: (x**2 / 2 + 2 * y**2 - 2.5, 2 - x**2 - y**3))
    ds = equilibria(model, within={"x": (0, 2), "y": (0, 2)}).squeeze("equilibrium")
    assert (ds.x, ds.y, ds.kind, ds.stable) == (pytest.approx(1), pytest.approx(1), "focus", True)
    np.testing.assert_allclose(spectrum(ds), [-1 + 2j, -1 - 2j])
    np.testing.assert_allclose(ds.hurwitz, [2, 10])


def test_logistic_growth():
    ds = equilibria(
        ef.Model("logistic", ["x"], rhs=lambda t, y, p: {"x": 0.5 * y.x * (1 - y.x / 10)})
    )
    assert (ds.x.values.tolist(), ds.stable.values.tolist()) == (
        [0, pytest.approx(10)],
        [False, True],
    )


def test_a_centre_is_not_stable():
    ds = equilibria(ef.model("lotka_volterra")).isel(equilibrium=1)
    assert (ds.prey, ds.predators) == (pytest.approx(100), pytest.approx(130))
    assert (ds.kind, ds.stable) == ("centre", False)


@pytest.mark.parametrize(
    ("rate", "root"),
    [
        (lambda x: -(x**3), 0),
        (lambda x: x * x - 2 * x + 1, 1),
        (lambda x: 1 - 3 * x + 3 * x * x - x**3, 1),
    ],
)
def test_a_multiple_root_is_one_and_not_hyperbolic(plain, rate, root):
    ds = equilibria(plain("x", lambda x, p: [rate(x)]))
    assert ds.x.values == pytest.approx([root], abs=1e-4)
    assert (ds.kind, ds.stable) == ("non-hyperbolic", False)


def test_a_near_miss_is_no_root(plain):
    model = plain("x", lambda x, p: [x * x - 2 * x + 1 + p.m], {"m": 0})
    with pytest.warns(ef.EpiframeWarning, match="No equilibrium"):
        ds = equilibria(model, over={"m": [1e-12, -1e-12]})
    assert ds.found.sum("equilibrium").values.tolist() == [0, 2]


def test_a_rate_that_only_fades_has_no_root(plain):
    with pytest.warns(ef.EpiframeWarning, match="No equilibrium"):
        assert equilibria(plain("x", lambda x, p: [1 / (1 + x**2)])).sizes["equilibrium"] == 0


def test_endless_roots_warn(plain):
    with pytest.warns(ef.EpiframeWarning, match="may be more"):
        equilibria(plain("x", lambda x, p: [jnp.sin(x)]), starts=16)
    ds = equilibria(plain("x", lambda x, p: [jnp.sin(x)]), within={"x": (0, 100)})
    np.testing.assert_allclose(ds.x, np.pi * np.arange(32))


def test_a_conserved_total_depends_on_the_parameters():
    model = ef.model("seirs").with_initial(S=0.7, I=0.1)
    ds = equilibria(model, over={"mu": [0, 1e-9]})
    np.testing.assert_allclose(ds.S + ds.E + ds.I + ds.R, [[0.8, 0.8], [1, 1]], rtol=1e-7)
    assert ds.stable.values.tolist() == [[False, True]] * 2
    assert ds.eigenvalue_real.count("mode").values.tolist() == [[3, 3], [4, 4]]


def test_a_continuum_is_one_row_nearest_the_start(plain):
    ds = equilibria(ef.model("sir"))
    assert (ds.kind, ds.stable, ds.disease_free) == ("continuum", False, True)
    np.testing.assert_allclose([ds.S, ds.I, ds.R], [[0.995], [0], [0.005]], atol=1e-9)
    ring = plain("xy", lambda x, y, p: [(x * x + y * y - 1) * x, (x * x + y * y - 1) * y])
    ds = equilibria(ring.with_initial(x=3, y=4))
    assert ds.kind.values.tolist() == ["node", "continuum"]
    np.testing.assert_allclose(np.c_[ds.x, ds.y], [[0, 0], [0.6, 0.8]], atol=1e-7)


PLANTED = ef.Model(
    "planted",
    {"x": ef.State(dims="axis", bounds=(None, None))},
    {"mix": np.eye(3), "back": np.eye(3), "roots": np.eye(3)},
    coords={"axis": range(3)},
    rhs=lambda t, y, p: {"x": p.back @ jnp.prod((p.mix @ y.x)[:, None] - p.roots, axis=1)},
)


@given(st.integers(0, 2**32), st.floats(-6, 0))
def test_planted_roots_in_mixed_coordinates_and_any_units(seed, gap):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-8, 8, 3)
    roots = random.uniform(-3, 3, (3, 3))
    roots[0, 1] = roots[0, 0] + 10**gap
    mix, back = np.linalg.qr(random.normal(size=(2, 3, 3)))[0]
    model = PLANTED.with_params(mix=mix / units, back=units[:, None] * back, roots=roots)
    found = equilibria(model.with_initial(x=units)).x.values / units @ mix.T
    expected = np.array(list(itertools.product(*roots)))
    assert len(found) == 27
    assert np.abs(found[:, None] - expected).max(axis=2).min(axis=0).max() < 1e-8


COMPETITION = ef.Model(
    "competition",
    {"n": ef.State(dims="species")},
    {"growth": np.ones(5), "crowding": np.eye(5)},
    coords={"species": range(5)},
    rhs=lambda t, y, p: {"n": y.n * (p.growth - p.crowding @ y.n)},
    initial={"n": 1},
)


@given(st.integers(0, 2**32))
def test_every_face_is_searched_across_twelve_decades(seed):
    random = np.random.default_rng(seed)
    growth = random.uniform(0.5, 2, 5)
    crowding = (np.eye(5) + random.uniform(0, 0.7, (5, 5))) / 10 ** random.uniform(-6, 6, 5)
    expected = set()
    for present in itertools.product([False, True], repeat=5):
        alive = np.flatnonzero(present)
        if (np.linalg.solve(crowding[np.ix_(alive, alive)], growth[alive]) > 0).all():
            expected.add(present)
    ds = equilibria(COMPETITION.with_params(growth=growth, crowding=crowding))
    assert sorted(map(tuple, ds.n.values > 0)) == sorted(expected)


@given(st.floats(-3, 10), st.floats(-9, 3))
def test_units_change_nothing(size, pace):
    size, pace, base = 10**size, 10**pace, ef.model("tuberculosis")
    rates = {n: v * pace for n, v in base.params.items() if "/" in base.system.params[n].units}
    model = base.with_params(**rates | {"n": 100 * size, "inflow": 2.22 * size * pace})
    ds = equilibria(model.with_initial(uninfected=99 * size, infectious=size))
    np.testing.assert_allclose(ds.infectious / size, [0, 0.019725315036, 0.6097856879], rtol=1e-9)
    assert ds.kind.values.tolist() == ["node", "saddle", "focus"]
    assert ds.stable.values.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ef.model("sir", beta=lambda t: t), {}, "'beta' varies in time"),
        (ef.Model("m", ["x"], rhs=lambda t, y, p: {"x": t - y.x}), {}, "reads `t`"),
        (ef.model("sir"), {"within": {"I": (1, 0)}}, "lo below hi"),
        (ef.model("sir"), {"within": {"E": (0, 1)}}, "Unknown state"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ef.InputError, match=message):
        equilibria(model, **options)


def two_strains(t, y, p):
    """Partial cross-immunity: each strain can infect those who have had the other."""
    a, b, death = p.a * (y.I1 + y.J1), p.b * (y.I2 + y.J2), 1e-4
    return {
        "S": death - (death + a + b) * y.S,
        "I1": a * y.S - 0.2 * y.I1,
        "I2": b * y.S - 0.2 * y.I2,
        "R1": (0.2 - death) * y.I1 - (death + p.cross * b) * y.R1,
        "R2": (0.2 - death) * y.I2 - (death + p.cross * a) * y.R2,
        "J1": p.cross * a * y.R2 - 0.2 * y.J1,
        "J2": p.cross * b * y.R1 - 0.2 * y.J2,
    }


def test_a_large_batch_finds_each_strain_and_their_coexistence():
    states, start = ["S", "I1", "I2", "R1", "R2", "J1", "J2"], {"S": 1, "I1": 1e-6, "I2": 1e-6}
    model = ef.Model("two", states, {"a": 1, "b": 1, "cross": 1}, rhs=two_strains, initial=start)
    ds = equilibria(model, over=ef.sample({"a": (0.1, 1), "b": (0.1, 1), "cross": (0, 1)}, 2048))
    one, two = ds.a / 0.2, ds.b / 0.2

    def invades(new, old):
        return new * (1 / old + ds.cross * (1 - 1 / old) * (1 - 1e-4 / 0.2)) > 1

    both = ((one > 1) & invades(two, one)) & ((two > 1) & invades(one, two))
    found = ds.found.sum("equilibrium")
    assert (found >= 1 + (one > 1) + (two > 1) + both).all()
    assert both.mean() > 0.3


def test_a_steep_term_makes_no_false_root(plain):
    def reactor(x, y, p):
        burning = 0.1 * (1 - x) * jnp.exp(y)
        return [burning - x, 14 * burning - 3 * y]

    ds = equilibria(plain("xy", reactor))
    assert ds.kind.values.tolist() == ["focus", "saddle", "focus"]
    np.testing.assert_allclose(ds.x / (1 - ds.x), 0.1 * np.exp(14 * ds.x / 3))


def test_a_root_of_the_infected_hides_no_equilibrium():
    def rates(t, y, p):
        return {"S": 0.1 - 0.1 * y.S - y.S * y.I**0.5, "I": y.S * y.I**0.5 - 0.3 * y.I}

    with pytest.warns(ef.EpiframeWarning, match="no derivative"):
        ds = equilibria(ef.Model("sublinear", ["S", "I"], rhs=rates, initial={"S": 0.9, "I": 0.1}))
    np.testing.assert_allclose(ds.S + 3 * ds.I, [1, 1])
    assert ds.stable.values.tolist() == [True, False]
