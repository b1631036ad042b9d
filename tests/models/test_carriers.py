import numpy as np
import pytest

import epiframe as ef


@pytest.mark.parametrize(
    ("keywords", "susceptible", "stable"),
    [
        ({}, [1, 0.9444825062, 0.3957367556], [True, False, True]),
        (
            {"response": "sigmoid", "P": 2.5, "R0": 1.05},
            [1, 0.9475494511, 0.6131886334, 0.2588107877],
            [False, True, False, True],
        ),
    ],
)
def test_equilibria(keywords, susceptible, stable):
    ds = ef.analyse("equilibria", ef.model("carriers", **keywords))
    np.testing.assert_allclose(ds.S, susceptible, rtol=1e-9)
    assert ds.stable.values.tolist() == stable


def test_a_response_of_ones_own_puts_endemic_states_on_the_known_curve():
    def q(x):
        return x / (1 + x)

    ds = ef.analyse("equilibria", ef.model("carriers", response=q, P=3, R0=0.9))
    x = 1 / ds.S[1:] - 1
    assert len(x) == 2
    np.testing.assert_allclose(0.03 * (1 + x) / (0.03 + 3 * 0.04 * q(x)), 0.9, rtol=1e-12)


@pytest.mark.parametrize(
    ("response", "directions"),
    [("saturating", ["forward", "degenerate", "backward"]), ("sigmoid", ["forward"] * 3)],
)
def test_the_direction_at_the_threshold(response, directions):
    model, over = ef.model("carriers", response=response), {"P": [0.83, 5 / 6, 0.84]}
    ds = ef.analyse("threshold", model, param="R0", bounds=(0.5, 2), over=over)
    np.testing.assert_allclose(ds.value, 1, rtol=1e-12)
    assert ds.direction.values.tolist() == directions


def test_an_unknown_response():
    with pytest.raises(ef.InputError, match="Did you mean 'sigmoid'"):
        ef.model("carriers", response="sigmoidal")
