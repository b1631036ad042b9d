import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiframe as ef


@pytest.fixture(scope="module")
def town():
    return ef.Model(
        "town",
        ["S", "I"],
        {"beta": ef.Param(0.5, bounds=(0, None)), "gamma": ef.Param(0.3, bounds=(0, None))},
        flows=[ef.Flow("S", "I", "beta*S*I/1e4", name="cases"), ef.Flow("I", None, "gamma*I")],
        infected=["I"],
        initial={"S": 9990, "I": 10},
    )


@pytest.fixture(scope="module")
def new_cases():
    """Those of the town between times, from SciPy."""

    def between(times, beta=0.4, gamma=0.2):
        def rates(t, y):
            return [-beta * y[0] * y[1] / 1e4, (beta * y[0] / 1e4 - gamma) * y[1]]

        path = solve_ivp(rates, (0, times[-1]), [9990, 10], "DOP853", times, rtol=1e-11, atol=1e-11)
        return -np.diff(path.y[0])

    return between
