"""The cooperative malaria model, where a start is viable if its path at full effort is."""

import numpy as np
import pytest

import epiframe as ef
from epiframe_viability import viability


def test_comparison_gives_the_peak_of_the_simulated_path(case):
    problem = case("malaria", 13)
    kernel = problem.kernel("comparison")
    nodes = kernel.margin.stack(node=kernel.margin.dims)[50::571].reset_index("node")
    starts = nodes.coords.to_dataset().reset_coords()
    run = ef.simulate(
        problem.model.with_params(repellent=[0.15, 0.3]),
        np.r_[np.arange(0, 60, 0.05), 10_000],
        over=starts.rename({name: f"initial_{name}" for name in starts}),
    )
    peaks = (run.humans.max("time").transpose("node", ...) - np.array([0.1, 0.14])).max("patch")
    assert 0 < (peaks <= 0).mean() < 1
    np.testing.assert_allclose(nodes, peaks, atol=2e-5)


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "comparison"])
@pytest.mark.parametrize(("params", "volume"), [({}, 4.849e-5), ({"stay": 1}, 3.673e-5)])
def test_volumes(case, scheme, params, volume):
    kernel = case("malaria", 13, **params).kernel(scheme)
    assert kernel.volume == pytest.approx(volume, rel=0.005)
    assert kernel.safe_share >= 0.99


@pytest.mark.parametrize(
    ("count", "options"),
    [(13, {}), (13, {"stay": 1}), (11, {"scenario": 3}), (11, {"scenario": 3, "stay_B": 0.89})],
)
def test_the_default_agrees_with_comparison(case, count, options):
    problem = case("malaria", count, **options)
    found, exact = problem.kernel().viable, problem.kernel("comparison").viable
    assert exact.sum() > 2000
    assert (found != exact).sum() <= 0.005 * exact.sum()
    assert (found & ~exact).sum() <= 0.001 * exact.sum()


def test_weno_approaches_the_exact_volume(case):
    errors = [1 - case("malaria", n).kernel("weno5").volume / 4.849e-5 for n in (9, 15)]
    assert 0 < errors[1] < errors[0] / 2 and errors[1] < 0.08


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "weno5", "comparison"])
@pytest.mark.parametrize("options", [{"scenario": 2}, {"scenario": 3, "stay_B": 0.92}])
def test_a_slow_approach_to_the_cap_leaves_only_the_disease_free_state(case, options, scheme):
    kernel = case("malaria", 11, **options).kernel(scheme)
    assert kernel.viable.sum() == 1 and kernel.viable[0, 0, 0, 0]
    assert kernel.extent == "disease_free" and kernel.volume == 0


def test_that_approach_is_indeed_slow(case):
    kernel = case("malaria", 11, scenario=3, stay_B=0.92).solve(horizon=365)
    assert kernel.viable.sum() > 100


@pytest.mark.parametrize("scheme", ["semi_lagrangian", "comparison"])
@pytest.mark.parametrize(("mosquitoes", "extent"), [(0.07, "constraint_set"), (0.2, "partial")])
def test_the_whole_constraint_set(scheme, mosquitoes, extent):
    # The box is invariant if both rates point inwards at its top corner.
    kernel = viability(
        ef.model("ross"),
        grid={"humans": np.linspace(0, 0.7, 21), "mosquitoes": np.linspace(0, 0.25, 21)},
        controls={"repellent": (0, 0.2)},
        caps={"humans": 0.6, "mosquitoes": mosquitoes},
        scheme=scheme,
    )
    assert kernel.extent == extent
    assert (abs(kernel.volume / (0.6 * mosquitoes) - 1) < 0.002) == (extent == "constraint_set")


def test_comparison_refuses_where_its_assumptions_fail(case, toy):
    with pytest.raises(ef.InputError, match="the rate of S falls as I rises"):
        case("hospital", 51).solve(scheme="comparison")
    with pytest.raises(ef.InputError, match="the constraint eases as x rises"):
        case("braking", 26).solve(scheme="comparison")
    axis = np.linspace(0, 1, 5)
    with pytest.raises(ef.InputError, match="no one control lowers every rate"):
        viability(
            toy(lambda t, y, p: {"x": p.u - y.x, "y": 1 - p.u - y.y}, "xy"),
            grid={"x": axis, "y": axis},
            controls={"u": (0, 1)},
            caps={"x": 0.6, "y": 0.6},
            scheme="comparison",
        )
