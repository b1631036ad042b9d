from dataclasses import replace

import jax
import numpy as np

import epiframe as ef


def test_reverse_mode_gives_the_gradient_of_the_closed_form():
    model = ef.Model(
        "logistic",
        ["x"],
        {"r": 0.7, "K": 5.0},
        rhs=lambda t, y, p: {"x": p.r * y.x * (1 - y.x / p.K)},
        initial={"x": 0.1},
    )
    times = np.linspace(0, 9, 10)
    problem = ef.Batch(model).problem(times).take(0)
    (solver,) = ef.Batch.solvers(problem, "diffrax").values()

    def solved(theta, y0):
        return solver.solve(replace(problem, theta=theta, y0=y0)).y.sum()

    def exact(theta, y0):
        return (theta[1] / (1 + (theta[1] / y0 - 1) * jax.numpy.exp(-theta[0] * times))).sum()

    got, wanted = (jax.grad(f, (0, 1))(problem.theta, problem.y0) for f in (solved, exact))
    np.testing.assert_allclose(np.hstack(got), np.hstack(wanted), rtol=1e-6)
