import numpy as np
import pytest
from scipy.special import lambertw

import epiframe as ef
from epiframe_stability import basins, equilibria, linearise, lyapunov, phase_plane, r0, threshold

SIGNED = ef.State(bounds=(None, None))
LAG = ef.Model(
    "lag",
    {"x": SIGNED},
    {"a": 1, "b": 0, "tau": 1},
    rhs=lambda t, y, p: {"x": -p.b * y.x - p.a * y.past},
    delays={"past": ef.Delay("x", "tau")},
)


def spectrum(ds):
    values = (ds.eigenvalue_real + 1j * ds.eigenvalue_imag).values
    return values[~np.isnan(values)]


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [(1, 0, 1), (0.2, 0, 1), (-3, 1, 0.01), (100, 0, 1), (1, 0.5, 300), (1e-7, 0, 1e7)],
)
def test_the_roots_are_lamberts(a, b, tau):
    ds = equilibria(LAG.with_params(a=a, b=b, tau=tau))
    exact = lambertw(-a * tau * np.exp(b * tau), np.arange(-300, 300)) / tau - b
    found = spectrum(ds)
    assert len(found) >= max(9, (exact.real > 0).sum())
    assert np.abs(found[:, None] / exact - 1).min(axis=1).max() < 1e-10
    np.testing.assert_allclose(found.real, np.sort(exact.real)[::-1][: len(found)], rtol=1e-8)
    assert ds.stable == (exact.real.max() < 0)
    assert ds.hurwitz.isnull().all()


def test_a_lag_of_0_is_no_lag_and_a_hopf_point_is_not_stable():
    ds = equilibria(LAG, over={"tau": [0, 1.57, np.pi / 2, 1.58]}).squeeze("equilibrium")
    assert spectrum(ds.isel(tau=0)).tolist() == [-1]
    assert ds.stable.values.tolist() == [True, True, False, False]
    assert ds.kind[2] == "non-hyperbolic"


def test_a_chain_of_one_stage():
    model = ef.Model(
        "memory",
        {"x": SIGNED},
        rhs=lambda t, y, p: {"x": 4 * y.z - y.x},
        delays={"z": ef.Delay("x", 1, 1)},
    )
    np.testing.assert_allclose(spectrum(equilibria(model)), [1, -3])


def test_waning_immunity():
    ds = equilibria(ef.model("sirs_waning")).isel(equilibrium=1)
    assert pytest.approx(0.0472835921, abs=1e-10) == ds.I
    assert spectrum(ds)[0] == pytest.approx(0.0068821120 + 0.0748917605j, abs=2e-10)


@pytest.mark.parametrize("stages", [None, 3])
def test_a_total_includes_what_is_in_transit(stages):
    model = ef.model("sirs_waning", mu=0, tau=10, stages=stages)
    ds = equilibria(model)
    np.testing.assert_allclose(np.c_[ds.S, ds.I], [[0.93, 0], [0.4, 0.53 / 3]], rtol=1e-12)
    assert ds.stable.values.tolist() == [False, True]
    # R0 = β(0.91 + 0.01γτ)/γ.
    ds = r0(model)
    assert ds.reproduction_number == pytest.approx(2.325)
    np.testing.assert_allclose(ds.elasticity, [1, -0.91 / 0.93, 0, 0.02 / 0.93], atol=1e-10)


def test_vertical_transmission():
    ds = equilibria(ef.model("vertical_transmission"))
    np.testing.assert_allclose(np.c_[ds.S, ds.I], [[0, 0], [0.45, 0.15]])


@pytest.mark.parametrize(
    ("stages", "tau", "susceptible", "rightmost"),
    [
        (1, 10, 141.2946512389, -0.0755169711 + 0.4410405591j),
        (1, 1, 14.9716186743, -0.7792729797 + 1.2104933892j),
        (1, 0.1, 2.3393154179, -1.4079350023),
        (2, 2, 239.5458987892, -0.0410805797 + 0.3413130470j),
        (2, 0.2, 5.8482885447, -2.5635864208),
    ],
)
def test_hiv_with_maturation(stages, tau, susceptible, rightmost):
    ds = equilibria(ef.model("hiv_delayed", stages=stages, tau=tau)).isel(equilibrium=1)
    assert ds.susceptible == pytest.approx(susceptible, rel=1e-9)
    assert spectrum(ds)[0] == pytest.approx(rightmost, abs=1e-9)


LATENT = ef.Model(
    "latent",
    ["S", "E", "I"],
    {"beta": 0.6, "mu": 0.05, "tau": 4},
    delays={"onset": ef.Delay(lambda t, y, p: p.beta * y.S * y.I, "tau", decay="mu")},
    flows=[
        ef.Flow(None, "S", lambda t, y, p: p.mu * (1 - y.S)),
        ef.Flow("S", "E", lambda t, y, p: p.beta * y.S * y.I),
        ef.Flow("E", "I", lambda t, y, p: y.onset),
        ef.Flow("E", None, lambda t, y, p: p.mu * y.E),
        ef.Flow("I", None, lambda t, y, p: 0.25 * y.I),
    ],
    infected=["E", "I"],
    initial={"S": 0.9, "E": 0.05, "I": 0.01},
)


def test_r0_counts_those_who_survive_a_fixed_latency():
    assert r0(LATENT).reproduction_number == pytest.approx(2.4 * np.exp(-0.2))
    ds = threshold(LATENT, "tau", (0, 50))
    assert (ds.value, ds.direction) == (pytest.approx(20 * np.log(2.4)), "forward")
    # b is the speed at which the rightmost root crosses.
    over = {"tau": ds.value.item() + np.array([-1e-4, 1e-4])}
    crossing = equilibria(LATENT, over=over).eigenvalue_real[:, 0, 0]
    assert ds.coefficient_b == pytest.approx(np.diff(crossing)[0] / 2e-4, rel=1e-6)


def test_r0_of_a_fixed_infectious_period_without_deaths():
    def infection(t, y, p):
        return p.beta * y.S * y.I

    model = ef.Model(
        "periods",
        ["S", "E", "I", "R"],
        {"beta": 0.6, "tau": 4, "period": 6},
        delays={
            "onset": ef.Delay(infection, "tau"),
            "recovery": ef.Delay(infection, lambda p: p.tau + p.period),
        },
        flows=[
            ef.Flow("S", "E", infection),
            ef.Flow("E", "I", lambda t, y, p: y.onset),
            ef.Flow("I", "R", lambda t, y, p: y.recovery),
        ],
        infected=["E", "I"],
        initial={"S": 0.999, "I": 0.001},
    )
    ds = r0(model, over={"beta": [0.1, 0.6]})
    np.testing.assert_allclose(ds.reproduction_number, [0.6, 3.6])
    np.testing.assert_allclose(ds.elasticity[1], [1, 0, 1], atol=1e-10)


def test_a_linearisation_keeps_its_delay():
    model = ef.model("sirs_waning", tau=20)
    ds = equilibria(model).isel(equilibrium=1)
    np.testing.assert_allclose(spectrum(equilibria(linearise(model, ds))), spectrum(ds), rtol=1e-9)


def test_basins_follow_the_delay():
    ds = basins(LAG.with_initial(x=1), over={"tau": [1, 2]}, horizon=100)
    assert ds.attractor.values.tolist() == [0, -1]


def test_analyses_that_cannot_take_a_lag_say_so():
    model, grid = ef.model("sirs_waning"), {"S": [0, 1], "I": [0, 1]}
    with pytest.raises(ef.InputError, match="stages="):
        phase_plane(model, grid)
    with pytest.raises(ef.InputError, match="linear_chain"):
        lyapunov(ef.model("sirs_waning", stages=2), lambda t, y, p: y.I, grid)


def test_a_start_that_lacks_what_is_in_transit_warns_and_has_an_r0():
    def closed(initial):
        return ef.Model(
            "closed",
            list("SIR"),
            {"beta": 1, "tau": 10},
            delays={"waning": ef.Delay(lambda t, y, p: 0.25 * y.I, "tau")},
            flows=[
                ef.Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I / 1e6),
                ef.Flow("I", "R", lambda t, y, p: 0.25 * y.I),
                ef.Flow("R", "S", lambda t, y, p: y.waning),
            ],
            infected=["I"],
            initial=initial,
        )

    model = closed({"S": 1e6 - 100, "I": 100})
    number = ef.analyse("r0", model)
    assert [number.reproduction_number, *number.elasticity] == pytest.approx([4, 1, 0], abs=1e-9)
    with pytest.warns(ef.EpiframeWarning, match="R starts at 0, but .* 250 in transit"):
        ef.analyse("equilibria", model)
    matched = closed(lambda p: {"S": 1e6 - 100 - 25 * p.tau, "I": 100, "R": 25 * p.tau})
    steady = ef.analyse("equilibria", matched, over={"tau": [3.3, 10, 41]})
    assert steady.disease_free.sum("equilibrium").values.tolist() == [1, 1, 1]
