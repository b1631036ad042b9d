"""Gamma kernels whose shape is not whole."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import gammainc

import epiframe as ef
from epiframe.numerics import GammaKernel
from epiframe_delay import linear_chain


def seen(shape):
    return ef.Model(
        "seen",
        ["x"],
        {"r": 0.0, "loss": 0.0},
        rhs=lambda t, y, p: {"x": p.r * y.x},
        delays={"past": ef.Delay("x", 3, shape, "loss")},
        outputs={"out": lambda t, y, p: y.past},
        initial={"x": 1},
    )


@pytest.mark.parametrize("shape", [2.5, 0.6])
def test_a_step_gives_the_distribution_function(shape):
    times = np.r_[0, np.geomspace(1e-3, 40, 12)]
    run = ef.simulate(seen(shape), times, {"x": 1}, history={"x": 0})
    np.testing.assert_allclose(run.out, gammainc(shape, shape * times / 3), atol=1e-6)
    growing = seen(shape).with_params(r=0.1, loss=0.05)
    run = ef.simulate(growing, times, history={"x": lambda t: np.exp(0.1 * t)})
    np.testing.assert_allclose(
        run.out, np.exp(0.1 * times) * (1 + 0.45 / shape) ** -shape, rtol=1e-7
    )
    if shape < 1:
        with pytest.warns(ef.EpiframeWarning, match="not resolved to five digits"):
            ef.simulate(seen(shape), times * 1e-3, {"x": 1}, history={"x": 0})


@pytest.mark.parametrize("shape", [0.01, 0.3, 0.999, 1.0001, 1.5, 7.3, 120.5])
def test_the_stages_have_the_kernels_transform(shape):
    kernel = GammaKernel(shape)
    z = np.array([0, 0.1, 3, 100, 1e4])
    stages = kernel.at_rest(1.0, z)
    np.testing.assert_allclose(kernel.output(stages), (1 + z) ** -shape, atol=2e-7)
    np.testing.assert_allclose(
        kernel.rates(stages, np.ones(5), 1.0, z) / kernel.speeds[:, None], 0, atol=1e-11
    )
    assert kernel.in_transit(stages[:, 1], 1.0, 0.1) == pytest.approx(
        shape * 1.1 ** (-shape - 1), rel=1e-9
    )


def test_a_hopf_point_under_such_a_kernel():
    """x' = r·x·(1 - past) has λ = -r·(1 + λ/k)^-k at x = 1."""
    model = ef.Model(
        "logistic",
        ["x"],
        {"r": 1.0},
        rhs=lambda t, y, p: {"x": p.r * y.x * (1 - y.past)},
        delays={"past": ef.Delay("x", 1, 2.5)},
        initial={"x": 0.5},
    )
    w = brentq(lambda w: 2.5 * np.arctan(w / 2.5) - np.pi / 2, 0, 10)
    diagram = ef.analyse("continuation", model, param="r", bounds=(1, 5), seeds=[2])
    (hopf,) = diagram.r.values[diagram.bifurcation == "hopf"]
    assert hopf == pytest.approx(w * (1 + w**2 / 2.5**2) ** 1.25, rel=1e-7)
    np.testing.assert_allclose(linear_chain(model).initial["past"], 0.5)


def test_a_shape_that_is_whole_but_for_rounding_is_the_exact_chain():
    assert seen((0.1 + 0.2) * 10).system.stages == (3,)
