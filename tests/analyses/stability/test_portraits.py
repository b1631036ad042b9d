import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import epiframe as ef
from epiframe_stability import basins, equilibria, linearise, lyapunov, phase_plane


def test_basins_of_the_system_with_five(five):
    ds = basins(five, over={"initial_x": [-2, -1e-6, 0, 0.3], "initial_y": [-0.5, 2]})
    assert ds.attractor.values.tolist() == [[0, 0], [0, 0], [1, 3], [4, 4]]
    assert ds.x.dims == ("equilibrium",)


def test_a_cycle_or_a_blow_up_is_no_equilibrium(plain):
    def ring(x, y, p):
        growth = -(x * x + y * y - 1) * (x * x + y * y - 4)
        return growth * x - y, growth * y + x

    assert basins(plain("xy", ring), over={"initial_x": [0.9, 1.1]}).attractor.values.tolist() == [
        0,
        -1,
    ]
    square = plain("x", lambda x, p: [x * x - 1])
    assert basins(square, over={"initial_x": [0.99, 1.01]}).attractor.values.tolist() == [0, -1]


def test_starts_with_other_totals_have_their_own_equilibria():
    ds = basins(ef.model("seirs"), over={"initial_S": [0.3, 0.9]})
    assert ds.attractor.values.tolist() == [0, 1]
    np.testing.assert_allclose(ds.S.isel(equilibrium=ds.attractor), [0.301, 0.4])


def test_the_lines_of_a_pendulum(plain):
    model = plain("xv", lambda x, v, p: (v, -jnp.sin(x)))
    ds = phase_plane(model, {"x": np.linspace(-1, 4, 51), "v": np.linspace(-3, 3, 40)})
    xr.testing.assert_allclose(ds.rate_v, -np.sin(ds.x).broadcast_like(ds.rate_v))
    assert ds.kind.values.tolist() == ["centre", "saddle"]
    np.testing.assert_allclose(ds.nullcline_x.sel(axis="v").dropna("vertex"), 0, atol=1e-12)
    x, v = ds.separatrix.dropna("vertex").values.T
    assert np.ptp(x) > 4
    np.testing.assert_allclose(v, 2 * np.cos(x / 2), atol=1e-5)


def test_what_the_other_states_do_in_a_plane():
    sirs = ef.Model(
        "sirs",
        ["S", "I", "R"],
        flows=[
            ef.Flow("S", "I", lambda t, y, p: y.S * y.I),
            ef.Flow("I", "R", lambda t, y, p: 0.5 * y.I),
            ef.Flow("R", "S", lambda t, y, p: 0.1 * y.R),
        ],
        initial={"S": 1},
    )
    grid = {"S": np.linspace(0, 1, 5), "I": np.linspace(0, 1, 5)}
    assert phase_plane(sirs, grid).rate_S.sel(S=0.25, I=0.5) == pytest.approx(0.025 - 0.125)
    with pytest.warns(ef.EpiframeWarning, match="held at the start"):
        assert phase_plane(ef.model("seirs"), grid).rate_I.sel(S=1, I=0.5) == pytest.approx(-0.1)
    ds = phase_plane(ef.model("seirs", mu=0.01), grid, others="steady")
    assert ds.rate_I.sel(S=1, I=0.5) == pytest.approx(0.25 / 1.03 - 0.105)


def test_a_first_integral_and_a_false_one():
    def integral(t, y, p):
        return (
            p.c2 * y.prey
            - p.alpha * jnp.log(y.prey)
            + p.c1 * y.predators
            - 1.3 * jnp.log(y.predators)
        )

    grid = {"prey": np.linspace(0, 300, 31), "predators": np.linspace(10, 300, 30)}
    ds = lyapunov(ef.model("lotka_volterra"), integral, grid, over={"beta": [1.3, 1.3001]})
    assert ds.conserved.values.tolist() == ds.nonincreasing.values.tolist() == [True, False]


def test_a_lyapunov_function(plain):
    model = plain("xy", lambda x, y, p: (y - x**3, -x))
    ds = lyapunov(model, lambda t, y, p: y.x**2 + y.y**2, {"x": [-1, 0, 2], "y": [0.1, 3]})
    np.testing.assert_allclose(ds.derivative, [[-2, -2], [0, 0], [-32, -32]], atol=1e-14)
    assert (ds.nonincreasing, ds.conserved) == (True, False)


def test_the_linearisation_of_lotka_volterra_turns_in_an_ellipse():
    model = ef.model("lotka_volterra")
    linear, time = linearise(model, equilibria(model).isel(equilibrium=1)), np.linspace(0, 9, 10)
    angle = 1.3**0.5 * time
    expected = 100 + 60 * np.cos(angle) - 20 / 1.3**0.5 * np.sin(angle)
    np.testing.assert_allclose(ef.simulate(linear, time).prey, expected, rtol=1e-7)
    with pytest.raises(ef.InputError, match="not an equilibrium"):
        linearise(model, {"prey": 100, "predators": 120})


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"S": [0, 1]}, "two states"),
        ({"S": [1, 0], "I": [0, 1]}, "rising order"),
        ({"s": [0, 1]}, "'S'"),
    ],
)
def test_a_bad_grid(grid, message):
    with pytest.raises(ef.InputError, match=message):
        phase_plane(ef.model("sir"), grid)
