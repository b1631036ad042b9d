"""The past of a delay model in a fit."""

import numpy as np

import epiframe as ef
from epiframe_inference._evidence._names import Unknowns


def with_longest_lags(model: ef.Model, unknowns: Unknowns) -> ef.Model:
    """The model at the bounds where its lags are longest: a history is read that far back."""
    system = model.system
    theta = np.array(model.theta)
    values = {}
    for name, place, *ends in zip(
        unknowns.names, unknowns.places, unknowns.box.low, unknowns.box.high, strict=True
    ):
        if place < len(theta):
            trials = np.where(np.arange(len(theta)) == place, np.array(ends)[:, None], theta)
            lags = np.array([np.sum(system.lags(trial)[0]) for trial in trials])
            if np.isfinite(lags).all() and np.ptp(lags):
                values[name] = theta[place] = ends[lags.argmax()]
    return model.with_params(**values)


def check_constant_past(model: ef.Model, problem: ef.Problem, unknowns: Unknowns) -> None:
    """Warn if the start, held constant as the past, has infections in transit."""
    system = model.system
    if not system.delays.size or not system.infected.any():
        return
    inputs = np.concatenate([problem.theta[0], model.start()])
    inputs[list(unknowns.places)] = (unknowns.box.low + unknowns.box.high) / 2
    theta, y = np.split(inputs, [problem.theta.shape[1]])
    held, free = (system.sources(problem.times[0], x, theta) for x in (y, y * ~system.infected))
    if (held != free).any():
        nobody = {
            f.name: 0 for f in system.states if system.infected[system.states.index(f.name)].all()
        }
        ef.warn(
            "With no `history`, the start is taken to have held for ever, so earlier "
            "infections are in the delays, and the estimates may be far off. If the outbreak began "
            f"at the start, give history={nobody}. To keep a constant past, give history={{}}."
        )
