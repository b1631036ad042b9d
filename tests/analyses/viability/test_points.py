"""Kernels at given starts: by the comparison theorem, and by a search."""

import numpy as np
import pytest
import xarray as xr

import epiframe as ef
from epiframe.testing import check_analysis
from epiframe_viability import viability

PATCHES = {"humans_A": (0, 0.11), "humans_B": (0, 0.15)}
REPELLENT = {"repellent": [0.15, 0.3]}, {"humans": [0.1, 0.14]}
MALARIA = {
    "ross_vectors": (
        {"humans": (0, 0.11), "mosquitoes": (0, 0.04), "abundance": (0.6, 1)},
        ({"insecticide": 0.05}, {"humans": 0.1}),
        0.333,
    ),
    "ross_macdonald_demography": (
        PATCHES
        | {f"mosquitoes_{k}": (0, 0.1) for k in "AB"}
        | {f"population_{k}": (0.95, 1.05) for k in "AB"}
        | {f"abundance_{k}": (0.7, 1.3) for k in "AB"},
        REPELLENT,
        0.314,
    ),
    "ross_migration": (PATCHES | {f"population_{k}": (0.8, 1.2) for k in "AB"}, REPELLENT, 0.758),
}


def starts(box, count):
    return ef.sample({f"initial_{name}": ends for name, ends in box.items()}, count)


@pytest.mark.parametrize("name", MALARIA)
def test_malaria_with_changing_numbers(name):
    box, (most, caps), share = MALARIA[name]
    points = starts(box, 4096)
    controls = {lever: (0, value) for lever, value in most.items()}
    kernel = viability(ef.model(name), points=points, controls=controls, caps=caps)
    size = np.prod([high - low for low, high in box.values()])
    assert kernel.exact and kernel.volume / size == pytest.approx(share, abs=0.01)
    assert kernel.volume_error / size == pytest.approx((share * (1 - share) / 4096) ** 0.5, 0.03)
    times = np.r_[np.arange(0, 200, 0.1), np.geomspace(200, 1e5, 300)]
    runs = ef.simulate(ef.model(name, **most), times, over=points.isel(sample=slice(200)))
    peaks = (runs.humans - caps["humans"]).values.reshape(200, -1).max(axis=1)
    np.testing.assert_allclose(kernel.margin[:200], peaks, atol=5e-5)
    assert (kernel.viable[:200] == (peaks <= 0)).all()


def test_six_states_that_are_not_cooperative(toy):
    rhs = {f"x{k}": f"v{k}" for k in range(3)} | {f"v{k}": f"u{k}" for k in range(3)}
    points = starts({name: (-1.05, 1.05) for name in rhs}, 256)
    kernel = viability(
        toy(rhs, list(rhs), u0=0, u1=0, u2=0),
        points=points,
        controls={f"u{k}": (-1, 1) for k in range(3)},
        constraint=[f"abs(x{k}) - 1" for k in range(3)],
    )
    x, v = (np.array([points[f"initial_{name}{k}"] for k in range(3)]) for name in "xv")
    least = np.maximum(abs(x), abs(x + v * abs(v) / 2)).max(axis=0) - 1
    assert not kernel.exact and "upper bound" in kernel.margin.long_name
    assert (kernel.margin >= least - 1e-4).all()
    assert (kernel.viable != (least <= 0)).sum() <= 0.01 * (least <= 0).sum()


def test_an_epidemic_in_head_counts_on_two_dims(case):
    hospital = case("hospital", 21)
    points = xr.Dataset(coords={"S": 1e6 * np.linspace(0, 1, 21), "I": np.linspace(1, 1.21e5, 21)})
    options = {"controls": {"beta": (0.4, 0.5)}, "caps": {"I": 1e5}}
    kernel = viability(ef.model("sir", N=1e6), points=points, **options)
    shares = xr.Dataset({"S": kernel.initial_S / 1e6, "I": kernel.initial_I / 1e6})
    assert (kernel.viable == hospital.exact(shares)).all() and "volume" not in kernel


def test_a_state_that_is_ordered_downwards_under_a_disturbance(toy):
    points = starts({"x": (-2, 2)}, 64)
    options = {"controls": {"u": (-1, 1)}, "disturbances": {"d": (-0.4, 0.4)}}
    model = toy({"x": "x + u + d"}, "x", u=0, d=0)
    kernel = viability(model, points=points, **options, constraint="-x - 2", horizon=30)
    assert kernel.exact and (kernel.viable == (points.initial_x >= -0.6)).all()
    with pytest.raises(ef.InputError, match="need the comparison theorem, but x is not ordered"):
        viability(model, points=points, **options, constraint="abs(x) - 2")


def test_points_save_plot_and_sweep_and_only_a_whole_sample_has_a_volume():
    points = starts({"humans": (0, 0.4), "mosquitoes": (0, 0.4)}, 32)
    options = {"controls": {"repellent": (0, 0.8)}, "caps": {"humans": 0.3}}
    check_analysis("viability", ef.model("ross"), points=points, **options)
    part = points.where(points.initial_humans < 0.2, drop=True)
    assert "volume" not in viability(ef.model("ross"), points=part, **options)
    with pytest.raises(ef.InputError, match="only states"):
        viability(ef.model("ross"), points=ef.sample({"biting": (0, 1)}, 4), **options)


def test_a_second_wave_after_a_very_deep_trough():
    rhs = {"S": "3e-5*(1 - S - I) - b*S*I", "I": "b*S*I - 0.2*I"}
    points = xr.Dataset({"S": ("point", [0.2]), "I": ("point", [1e-5])})
    options = {"controls": {"b": (0.499, 0.5)}, "caps": {"I": 0.01}}
    assert not viability(
        ef.Model("m", ["S", "I"], {"b": 0.5}, rhs=rhs), points=points, **options
    ).viable
