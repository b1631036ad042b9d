import pytest

import epiframe as ef


@pytest.fixture(scope="session")
def plain():
    """A model of unbounded states from a function of those states and `p`."""

    def build(states, rates, params=None, **more):
        return ef.Model(
            "plain",
            dict.fromkeys(states, ef.State(bounds=(None, None))),
            params,
            rhs=lambda t, y, p: dict(zip(states, rates(*(y[s] for s in states), p), strict=True)),
            **more,
        )

    return build


@pytest.fixture(scope="session")
def five(plain):
    return plain("xy", lambda x, y, p: (2 * x - x**5 - x * y**4, y - y**3 - x**2 * y))
