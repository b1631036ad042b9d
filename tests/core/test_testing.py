"""The checks for plugin authors catch what they promise to."""

import jax.numpy as jnp
import numpy as np
import pytest

import epiframe as ef
from epiframe.testing import check_analysis, check_model, check_solver


def sis(infection=lambda t, y, p: p.beta * y.S * y.I, recovery=lambda t, y, p: y.I, **more):
    flows = [ef.Flow("S", "I", infection), ef.Flow("I", "S", recovery)]
    more = {"states": ["S", "I"], "initial": {"S": 0.9, "I": 0.1}} | more
    return ef.Model("sis", params={"beta": 2.0}, flows=flows, infected=["I"], **more)


@pytest.mark.parametrize(
    ("keywords", "fault"),
    [
        ({"recovery": lambda t, y, p: 0.2}, "I falls even at its lower bound"),
        ({"infection": lambda t, y, p: y.S / (y.I - 0.1)}, "S, I is not finite"),
        ({"recovery": lambda t, y, p: jnp.sqrt(y.I), "initial": {"S": 1}}, "no finite derivative"),
        ({"infection": lambda t, y, p: -y.S * y.I}, "new infections of I are negative"),
        ({"states": {"S": ef.State(), "I": ef.State(bounds=(0, 0.2))}}, "leaves its bounds"),
    ],
)
def test_a_faulty_model_is_caught(keywords, fault):
    with pytest.raises(AssertionError, match=fault):
        check_model(sis(**keywords))


class Midpoint(ef.Solver):
    """Steps blindly, so it neither lands on jumps nor notices a blow-up."""

    def __init__(self, steps):
        self.steps = steps

    def solve(self, problem):
        path = [problem.y0]
        for start, stop in zip(problem.times, problem.times[1:], strict=False):
            y, h = path[-1], (stop - start) / self.steps
            for t in start + h * np.arange(self.steps):
                y = y + h * np.asarray(problem.rhs(t + h / 2, y + h / 2 * problem.rhs(t, y)))
            path.append(y)
        return ef.Solution(np.array(path))


@pytest.mark.parametrize(
    ("steps", "accuracy", "fault"), [(2, 1e-6, "k·x²"), (16, 1e-4, "jumps"), (2, 0.2, "blows up")]
)
def test_a_faulty_solver_is_caught(steps, accuracy, fault):
    with pytest.raises(AssertionError, match=fault):
        check_solver(Midpoint(steps), accuracy=accuracy)


FAULTY = """
import numpy as np
import xarray as xr
import epiframe as ef

def complex_(model):
    return xr.Dataset({"root": 1j})

def forgetful(model, over=None):
    batch = ef.Batch(model, over)
    result = ef.Result(batch)
    result.add("beta_twice", [], np.full(batch.size, 2 * model.params["beta"]), "twice beta")
    return result.finish()

@ef.hookimpl
def epiframe_analyses():
    return {"complex": complex_, "forgetful": forgetful}
"""


@pytest.mark.parametrize(
    ("name", "fault"), [("complex", "netCDF cannot hold"), ("forgetful", "'beta_twice' differs")]
)
def test_a_faulty_analysis_is_caught(install_plugin, name, fault):
    install_plugin("faulty", FAULTY)
    with pytest.raises(AssertionError, match=fault):
        check_analysis(name, sis())
