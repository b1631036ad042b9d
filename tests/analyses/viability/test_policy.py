"""Policies in closed loop, the result's own checks, and what a result looks like."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import epiframe as ef
from epiframe_viability import policy, viability


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "weno5"])
def test_the_hospital_policy_waits_and_then_keeps_the_cap(case, scheme):
    problem = case("hospital", 101)
    model, days = problem.model.with_initial(S=0.8, I=0.005), np.linspace(0, 200, 2001)
    run = ef.simulate(model.with_params(**policy(problem.kernel(scheme))), days)
    assert ef.simulate(model, days).I.max() > 0.12
    assert 0.095 < run.I.max() <= 0.1
    assert run.beta[0] == run.beta[-1] == 0.5
    assert run.beta.min() == pytest.approx(0.4)
    assert (run.beta < 0.5).mean() < 0.15


def test_a_loaded_kernel_steers_every_patch(case, tmp_path):
    problem = case("malaria", 13)
    ef.save(problem.kernel(), tmp_path / "kernel.nc")
    kernel = ef.load(tmp_path / "kernel.nc")
    xr.testing.assert_identical(kernel, problem.kernel())
    assert kernel.policy_repellent.dims == (*kernel.margin.dims, "patch")
    assert (kernel.policy_repellent[1, 1, 1, 1] == 0).all()

    days, caps = np.linspace(0, 2000, 1001), [0.1, 0.14]
    run = ef.simulate(problem.model.with_params(**policy(kernel)), days)
    assert (ef.simulate(problem.model, days).humans.max("time") > caps).all()
    assert (run.humans.max("time") <= caps).all()
    assert (run.repellent[-1] < [0.15, 0.3]).all()


def test_effort_is_measured_from_the_models_own_value(case):
    problem = case("unstable", 51)
    kernel = viability(problem.model.with_params(u=0.3), **problem.options)
    line = kernel.policy_u.sel(y=0, x=[-0.97, 0, 0.97], method="nearest")
    np.testing.assert_array_equal(line, [1, 0.3, -1])


def test_the_rule_interpolates_and_is_constant_off_the_grid(case):
    kernel = case("braking", 26).kernel()
    rule = policy(kernel.transpose())["u"]
    for x, v in np.random.default_rng(0).uniform(-1.4, 1.4, (10, 2)):
        expected = kernel.policy_u.interp(x=np.clip(x, -1.21, 1.21), v=v)
        assert rule(0, {"x": x, "v": v}, None) == pytest.approx(float(expected), abs=1e-12)


def test_the_check_exposes_a_policy_that_fails(toy):
    # Always heading home needs an angle that jumps somewhere, and a continuous rule cannot.
    axis = np.linspace(-1.6, 1.6, 21)
    with pytest.warns(ef.EpiframeWarning, match="policy keeps only"):
        kernel = viability(
            toy(lambda t, y, p: {"x": y.x + jnp.cos(p.u), "y": y.y + jnp.sin(p.u)}, "xy"),
            grid={"x": axis, "y": axis},
            controls={"u": (-np.pi, np.pi)},
            constraint=lambda t, y, p: y.x**2 + y.y**2 - 2.25,
        )
    assert kernel.safe_share < 0.5
    assert kernel.volume == pytest.approx(np.pi, rel=0.03)


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "weno5", "comparison"])
def test_paths_that_leave_the_grid_are_reported(toy, scheme):
    with pytest.warns(ef.EpiframeWarning, match="leave the grid"):
        kernel = viability(
            toy(lambda t, y, p: {"x": 2 + p.u - y.x}, "x"),
            grid={"x": np.linspace(0, 1, 21)},
            controls={"u": (0, 1)},
            caps={"x": 5},
            scheme=scheme,
        )
    assert kernel.leaves_grid
    assert "leave the grid" in json.loads(kernel.attrs["warnings"])[0]


def test_paths_that_run_off_the_grid_do_not_mislead_the_policy(toy):
    # An upturned pendulum. Beside the kernel, every path falls for ever whatever is done.
    kernel = viability(
        toy(lambda t, y, p: {"x": y.v, "v": y.x + p.u}, "xv"),
        grid={"x": np.linspace(-3.03, 3.03, 41), "v": np.linspace(-4.1, 4.1, 41)},
        controls={"u": (-1, 1)},
        constraint=lambda t, y, p: abs(y.x) - 3.1,
    )
    lean = kernel.x + kernel.v
    assert (kernel.viable == (abs(lean) <= 1)).all()
    assert (kernel.policy_u == -np.sign(lean)).where(abs(lean) > 1, True).all()
    assert kernel.safe_share == 1


def test_the_check_does_not_credit_paths_that_it_gave_up(toy):
    # Too stiff for either the march or the check's paths to finish.
    with pytest.warns(ef.EpiframeWarning, match="did not converge|policy keeps only"):
        kernel = viability(
            toy(lambda t, y, p: {"x": y.x + y.y, "y": 1000 * (p.u - y.y)}, "xy"),
            grid={"x": np.linspace(-2.21, 2.21, 51), "y": np.linspace(-1, 1, 21)},
            controls={"u": (-1, 1)},
            constraint=lambda t, y, p: abs(y.x) - 2,
            scheme="weno5",
        )
    assert not kernel.converged and kernel.safe_share < 0.5


def test_a_policy_stays_on_the_grid_if_it_can(toy):
    model = toy(lambda t, y, p: {"x": 1 + p.u}, "x")
    kernel = viability(
        model, grid={"x": np.linspace(0, 1, 21)}, controls={"u": (-2, 0)}, caps={"x": 5}
    )
    assert ef.simulate(model.with_params(**policy(kernel)), [0, 20]).x[-1] < 1


def test_a_march_that_never_settles_says_so(toy):
    axis = np.linspace(-1.5, 1.5, 15)
    with pytest.warns(ef.EpiframeWarning, match="did not converge"):
        kernel = viability(
            toy(lambda t, y, p: {"x": y.v, "v": -y.x}, "xv"),
            grid={"x": axis, "v": axis},
            controls={},
            caps={"x": 1.01},
            scheme="weno5",
        )
    assert not kernel.converged


def test_an_empty_kernel(case):
    kernel = case("braking", 26).solve(constraint=lambda t, y, p: abs(y.x) + 1)
    assert kernel.extent == "empty" and kernel.volume == 0 and np.isnan(kernel.safe_share)


def test_a_batch(case, tmp_path):
    problem = case("hospital", 51)
    kernels = problem.solve(over={"gamma": [0.2, 0.25]})
    np.testing.assert_array_equal(kernels.margin[0], problem.kernel().margin)
    assert kernels.volume[1] > kernels.volume[0]
    with pytest.raises(ef.InputError, match=r"isel\(gamma=0\)"):
        policy(kernels)
    assert list(policy(kernels.sel(gamma=0.25))) == ["beta"]
    ef.save(kernels, tmp_path / "kernels.nc")
    assert [dim.name for dim in ef.plot(ef.load(tmp_path / "kernels.nc")).kdims] == ["gamma"]


def test_policy_refuses_what_is_not_a_whole_kernel(case):
    with pytest.raises(ef.InputError, match="axis 'S'"):
        policy(case("hospital", 51).kernel().isel(S=3))
    with pytest.raises(ef.InputError, match="viability returns"):
        policy(xr.Dataset())


def test_progress(case, capsys):
    case("braking", 26).solve(progress=False)
    assert capsys.readouterr().err == ""
    case("braking", 26).solve(progress=True)
    assert capsys.readouterr().err.rstrip().endswith("done")


def test_plots_have_sliders_for_the_other_axes(case, tmp_path):
    kernel = case("malaria", 13).kernel().isel(mosquitoes_A=[0, 6], mosquitoes_B=[0, 12])
    figure = ef.plot(kernel, tmp_path / "kernel.html")
    assert {dim.name for dim in figure.kdims} == {"mosquitoes_A", "mosquitoes_B"}
    shown = figure[0, 0].Image.I.dimension_values("margin", flat=False)
    np.testing.assert_array_equal(shown, kernel.margin[:, :, 0, 0].T)
    line = kernel.isel(humans_B=0, mosquitoes_A=0, mosquitoes_B=0)
    assert len(ef.plot(line, tmp_path / "line.html")) == 2
