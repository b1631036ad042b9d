"""Kernels against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef
from epiframe_viability import viability

HJB = pytest.mark.parametrize("scheme", ["semi_lagrangian", "weno5"])


@HJB
@pytest.mark.parametrize("name", ["braking", "hospital", "unstable"])
def test_the_three_problems(case, name, scheme):
    problem = case(name, 101)
    kernel = problem.kernel(scheme)
    assert problem.wrong(kernel) <= 0.005
    assert kernel.volume == pytest.approx(problem.volume, rel=0.01 if scheme == "weno5" else 1e-3)
    assert kernel.safe_share >= 0.98
    assert kernel.converged and not kernel.leaves_grid
    assert kernel.extent == "partial"


@HJB
def test_the_margin_converges_under_refinement(case, scheme):
    counts, errors = np.array([26, 51, 101, 201]), []
    for count in counts:
        k = case("braking", count).kernel(scheme)
        exact = np.maximum(abs(k.x), abs(k.x + k.v * abs(k.v) / 2)) - 1
        errors.append(float(abs(k.margin - exact).where(exact <= 0).mean()))
    # The margin has kinks, so first order is the most that can be asked.
    assert (np.diff(errors) < 0).all()
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] > 0.9
    assert errors[2] < 0.005


def test_weno_is_of_high_order_where_the_margin_is_smooth(toy):
    # Slow flow on most of the grid keeps the step, and so Heun's error, out of the way. On finer
    # grids than these, the rounding of single precision takes over.
    model = toy(lambda t, y, p: {"x": 1 + 30 * jnp.maximum(y.x - 5, 0)}, "x")
    errors = []
    for count in (21, 41):
        k = viability(
            model,
            grid={"x": np.linspace(-8, 8, count)},
            controls={},
            constraint=lambda t, y, p: y.x + 0.5 * jnp.sin(y.x) - 3,
            horizon=1,
            scheme="weno5",
        ).sel(x=slice(-4, 1))
        errors.append(float(abs(k.margin - (k.x + 1 + 0.5 * np.sin(k.x + 1) - 3)).max()))
    assert np.log2(errors[0] / errors[1]) > 4


def test_volume_is_measured_below_the_cell(case):
    problem = case("unstable", 26)
    kernel = problem.kernel()
    counted = float(kernel.viable.sum()) * (4.42 / 25) ** 2
    assert abs(counted / 8 - 1) > 0.03
    assert kernel.volume == pytest.approx(8, rel=0.003)


@HJB
def test_units_do_not_matter(case, scheme):
    shares, N, day = case("hospital", 51).kernel(scheme), 1e9, 86400
    counts = viability(
        ef.model("sir", N=N, beta=0.5 / day, gamma=0.2 / day),
        grid={"S": N * shares.S.values, "I": N * shares.I.values},
        controls={"beta": (0.4 / day, 0.5 / day)},
        caps={"I": 0.1 * N},
        scheme=scheme,
    )
    np.testing.assert_array_equal(counts.viable, shares.viable)
    assert counts.volume == pytest.approx(N**2 * float(shares.volume), rel=1e-4)


@HJB
@pytest.mark.parametrize(
    "loss",
    [
        lambda y, p: 4 * (p.u - 0.37) ** 2,
        lambda y, p: 1 - jnp.exp(-(((p.u - 0.6137) / 0.01) ** 2)),
        lambda y, p: 3 * abs(p.u - 0.371) + 2 * (p.w - p.u - 0.2) ** 2,
        lambda y, p: 20 * (p.u - y.y) ** 2,
    ],
    ids=["parabola", "narrow well", "two controls", "depends on the state"],
)
def test_the_best_control_may_lie_anywhere(toy, loss, scheme):
    kernel = viability(
        toy(lambda t, y, p: {"x": y.x - 1 + loss(y, p), "y": 0}, "xy", u=0.0, w=0.0),
        grid={"x": np.linspace(0, 2.1, 51), "y": np.linspace(0, 1, 11)},
        controls={"u": (0, 1), "w": (0, 1)},
        caps={"x": 2},
        scheme=scheme,
    )
    assert (kernel.viable == (kernel.x <= 1)).all()


def test_a_constraint_on_the_control(toy):
    # Holding x needs u >= x, and the budget allows u <= 0.7 / x.
    kernel = viability(
        toy(lambda t, y, p: {"x": y.x - p.u}, "x"),
        grid={"x": np.linspace(0, 2, 101)},
        controls={"u": (0, 3)},
        constraint=lambda t, y, p: (p.u * y.x - 0.7, y.x - 1.9, -y.x),
    )
    assert kernel.volume == pytest.approx(0.7**0.5, rel=0.01)


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "weno5", "comparison"])
@pytest.mark.parametrize("horizon", [0.3, 2.0])
def test_a_finite_horizon(toy, scheme, horizon):
    kernel = viability(
        toy(lambda t, y, p: {"x": y.x + p.u}, "x"),
        grid={"x": np.linspace(1, 2.5, 151)},
        controls={"u": (-1, 1)},
        constraint=lambda t, y, p: jnp.maximum(y.x, 1.5) - 2,
        horizon=horizon,
        scheme=scheme,
    )
    assert kernel.volume == pytest.approx(np.exp(-horizon), abs=0.002)


@HJB
@pytest.mark.filterwarnings("ignore:Paths leave the grid")
def test_a_late_peak_beyond_the_horizon_does_not_cause_an_early_one(toy, scheme):
    # The road forks at x = 1. One side has a low bump soon after, and the other a wall at x = 3.
    def obstacles(t, y, p):
        bump = jnp.minimum(jnp.minimum(0.1, y.y + 0.3), 0.5 - abs(y.x - 1.7))
        return bump, jnp.minimum(2 * (y.x - 3), -2 * y.y)

    kernel = viability(
        toy(lambda t, y, p: {"x": 1, "y": p.u * (y.x < 1) * (1 - y.y**2)}, "xy"),
        grid={"x": np.linspace(-3, 5, 101), "y": np.linspace(-1, 1, 51)},
        controls={"u": (-3, 3)},
        constraint=obstacles,
        horizon=3.5,
        scheme=scheme,
    )
    before = kernel.viable.sel(x=slice(None, 1), y=slice(-0.9, 0.9))
    assert (before == (before.x <= -0.5)).all()
    assert kernel.safe_share > 0.98


@HJB
@pytest.mark.parametrize("horizon", [None, 0.5])
def test_the_discount_adds_a_margin_and_leaves_the_kernel(toy, scheme, horizon):
    options = {
        "grid": {"x": np.linspace(0, 2, 241)},
        "controls": {"u": (0.5, 1)},
        "caps": {"x": 0.75},
        "scheme": scheme,
        "horizon": horizon,
    }
    model = toy(lambda t, y, p: {"x": 1 - p.u * y.x}, "x", u=1.0)
    kernel = viability(model, discount=0.5, **options)
    t = np.linspace(0, horizon or 40, 4001)[:, None]
    exact = (np.exp(-0.5 * t) * (0.25 + (kernel.x.values - 1) * np.exp(-t))).max(axis=0)
    np.testing.assert_allclose(kernel.discounted_margin, exact, atol=1e-3)
    np.testing.assert_array_equal(kernel.margin, viability(model, **options).margin)


@HJB
def test_seir_against_simulated_paths(scheme):
    # Immunity lasts, so the strictest distancing from the start gives the lowest peak.
    model = ef.model("seirs", omega=0)
    kernel = viability(
        model,
        grid={
            "S": np.linspace(0, 1, 31),
            "E": np.linspace(0, 0.09, 31),
            "I": np.linspace(0, 0.0352, 31),
        },
        controls={"beta": (0.3, 0.5)},
        caps={"I": 0.03},
        scheme=scheme,
    )

    def rates(z):
        infection = 0.3 * z[0] * z[2]
        return np.array([-infection, infection - z[1] / 3, z[1] / 3 - 0.2 * z[2]])

    z = np.array(np.meshgrid(kernel.S, kernel.E, kernel.I, indexing="ij"))
    exact = z[2] <= 0.03
    for _ in range(800):
        z = z + 0.25 * rates(z + 0.125 * rates(z))
        exact &= z[2] <= 0.03
    assert (kernel.viable != exact).sum() <= (0.02 if scheme == "weno5" else 0.003) * exact.sum()


def test_cycles_do_not_wear_the_kernel_away(toy):
    axis = np.linspace(-1.5, 1.5, 31)
    model = toy(lambda t, y, p: {"x": y.v, "v": -y.x}, "xv")
    kernel = viability(model, grid={"x": axis, "v": axis}, controls={}, caps={"x": 1.01})
    assert (kernel.viable == (np.hypot(kernel.x, kernel.v) <= 1.01)).all()


def test_an_oblique_jump_in_the_margin(toy):
    c, s = np.cos(0.4), np.sin(0.4)

    def turned(y):
        return c * y["a"] + s * y["b"], c * y["b"] - s * y["a"]

    def rhs(t, y, p):
        along, across = turned(y)
        return {"a": c * (along + p.u) + s * across, "b": s * (along + p.u) - c * across}

    axis = np.linspace(-2.9, 2.9, 61)
    kernel = viability(
        toy(rhs, "ab"),
        grid={"a": axis, "b": axis},
        controls={"u": (-1, 1)},
        constraint=lambda t, y, p: [abs(z) - 2 for z in turned(y)],
    )
    along, across = turned(kernel)
    assert (kernel.viable == ((abs(along) <= 1) & (abs(across) <= 2))).all()


@HJB
def test_a_blow_up_is_capped(toy, scheme):
    model = toy(lambda t, y, p: {"x": y.x**2 - p.u}, "x")
    grid = {"x": np.linspace(-2, 3, 101)}
    kernel = viability(model, grid=grid, controls={"u": (0, 1.15)}, caps={"x": 2.5}, scheme=scheme)
    assert (kernel.viable == (kernel.x <= 1.15**0.5)).all()
    assert np.isfinite(kernel.margin).all()


def test_a_grid_that_ends_at_the_cap(case):
    problem = case("hospital", 51)
    kernel = problem.solve(grid={"S": np.linspace(0, 1, 51), "I": np.linspace(0, 0.1, 51)})
    assert problem.wrong(kernel) == 0
    assert kernel.safe_share == 1


def test_five_axes(toy, case):
    def rhs(t, y, p):
        return {"x": y.v, "v": p.u, "a": -y.a, "b": y.a - y.b, "c": y.b - y.c}

    plane, side = case("braking", 21), np.linspace(-1, 1, 4)
    x, v = plane.options["grid"].values()
    options = plane.options | {"grid": {"a": side, "x": x, "b": side, "c": side, "v": v}}
    for scheme, most in (("semi_lagrangian", 0), ("weno5", 0.03)):
        assert plane.wrong(viability(toy(rhs, "xvabc"), **options, scheme=scheme)) <= most


@HJB
def test_a_second_wave_after_a_deep_trough(scheme):
    # Immunity wanes, so every start with a case in it ends at I = 0.0109 or more. The line
    # without infection is viable, and must not lend its margin to the paths that graze it.
    def rhs(t, y, p):
        infection = p.beta * y.S * y.I
        return {"S": 0.004 * (1 - y.S - y.I) - infection, "I": infection - 0.2 * y.I}

    kernel = viability(
        ef.Model("waning", ["S", "I"], {"beta": 0.5}, rhs=rhs, infected=["I"]),
        grid={"S": np.linspace(0, 1, 41), "I": np.linspace(0, 0.1, 41)},
        controls={"beta": (0.45, 0.5)},
        caps={"I": 0.008},
        scheme=scheme,
    )
    assert (kernel.viable == (kernel.I == 0)).all()
    assert kernel.extent == "disease_free" and kernel.volume == 0


LINE = np.array([-9.0, 0.0, 9.0])


@pytest.mark.parametrize(
    "speed",
    [lambda v: jnp.interp(v, LINE, LINE), lambda v: jnp.median(v + LINE)],
    ids=["a table", "what only XLA has"],
)
def test_a_rate_written_another_way_gives_the_same_kernel(speed, case, toy):
    problem = case("braking", 26)
    model = toy(lambda t, y, p: {"x": speed(y.v), "v": p.u}, "xv")
    found = ef.analyse("viability", model, **problem.options)
    np.testing.assert_array_equal(found.viable, problem.kernel().viable)
