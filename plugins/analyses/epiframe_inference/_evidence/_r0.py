"""R0 at many values of the unknowns."""

import numpy as np

import epiframe as ef
from epiframe import plotting
from epiframe.numerics import recording
from epiframe_inference._evidence._evidence import Evidence
from epiframe_inference._evidence._noise import Array

_MOST_DENSE = 64  # states; the analysis has sparse methods for more
_NEAR_THE_START = 0.1


def reproduction_numbers(evidence: Evidence, values: Array, quiet: bool = False) -> Array | None:
    """For rows of values of the unknowns; None if the model has none."""
    from epiframe_stability import SteadyStates

    model = evidence.model
    system = model.system
    if not system.infected.any() or system.features & {"varying", "events"}:
        return None
    try:
        system.require_infections("R0")
        if system.states.size > _MOST_DENSE:
            return _by_analysis(evidence, values, quiet)
        batch = ef.Batch(model, evidence.over(values))
        with recording(quiet=True):
            states = SteadyStates(model)
            numbers = states.reproduction_numbers(batch.theta, batch.y0)
            start = batch.y0[:1] * ~system.infected
            at_start = states.reproduction_numbers(batch.theta[:1], start, start)
        if not np.isfinite(numbers).any():
            return None
        if not np.isfinite(numbers).all() or not np.isclose(at_start, numbers[0], _NEAR_THE_START):
            # The analysis says what is in doubt.
            _by_analysis(evidence, values[[0, int(np.isnan(numbers).argmax())]], quiet)
    except ef.EpiframeError:
        return None
    return numbers


def _by_analysis(evidence: Evidence, values: Array, quiet: bool) -> Array | None:
    with recording(quiet=True) as warnings:
        found = ef.analyse("r0", evidence.model, over=evidence.over(values))
    numbers = plotting.named(found, "reproduction_number").values
    if not np.isfinite(numbers).any():
        return None
    for warning in warnings:
        if "elasticit" not in warning and not quiet:
            ef.warn(f"As to the reproduction number: {warning}")
    return numbers
