"""The least cost in the unit box, by Fisher scoring within a trust region.

The Fisher information stands for the curvature. Where the model fits badly the two differ and
scoring slows, so the difference is learnt from the exact gradients by rank-one updates, and used
whenever it foretold the last step better.

For trust regions and the SR1 update, see Nocedal and Wright, Numerical Optimization (Springer,
2006). The switch between two models follows Dennis, Gay and Welsch, "An adaptive nonlinear
least-squares algorithm", ACM Trans. Math. Softw. (1981).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array

Objective = Callable[[Array], Point]
Mask = NDArray[np.bool_]

# A gain of g in log-likelihood is a move of sqrt(2g) standard errors.
FINE_GAIN = 1e-8
NEGLIGIBLE_GAIN = 1e-3
MAX_STEPS = 200
_FINAL_GAIN = 1e-14  # what is left below this is rounding
_POLISHING_STEPS = 4
_FIRST_RADIUS = 0.2  # of the box: a longer first step tends to leap over the valley
_CHECK_RADIUS = 0.01
_RESOLUTION = 1e-7  # of the box: the solver's error hides shorter steps
_ROUNDING = 1e-15  # of the largest curvature: a floor that keeps the step finite
_SR1_SKIP = 1e-6  # a squared cosine: below it the update would divide by nearly nothing


class Found(NamedTuple):
    """Where a search ended, and whether that is a minimum."""

    point: Point
    converged: bool


def minimise(
    objective: Objective, point: Point, free: Mask | None = None, enough: float = FINE_GAIN
) -> Found:
    """Descend from `point` in the `free` coordinates, until a step would gain under `enough`."""
    if not np.isfinite(point.cost):
        return Found(point, False)
    free = np.ones(len(point.place), bool) if free is None else free
    radius = _FIRST_RADIUS
    information = point.information
    correction = np.zeros_like(information)
    trusted = False
    for _ in range(MAX_STEPS):
        curvature = information + correction if trusted else information
        step = _feasible_step(point, curvature, free, radius)
        if _gain(point, curvature, step) < enough or radius < _RESOLUTION / 100:
            break
        place = _advance(point.place, step)
        step = place - point.place
        trial = objective(place)
        gain = point.cost - trial.cost
        length = float(np.linalg.norm(step))
        predicted = _gain(point, curvature, step)
        if predicted < enough and gain > -enough:
            gain = predicted  # a short way to a bound, too short to judge
        if gain < predicted / 4:
            radius = length / 4
        elif gain > predicted * 3 / 4:
            radius = min(max(radius, 2 * length), 1.0)
        plain = _gain(point, information, step)
        trusted = abs(plain - float(step @ correction @ step) / 2 - gain) < abs(plain - gain) / 2
        if np.isfinite(trial.cost) and gain > 0:
            information = trial.information
            correction = _sr1_update(
                correction, step, trial.gradient - point.gradient - information @ step
            )
            point = trial
    return Found(point, _is_minimum(point, information, information + correction, free))


def polish(objective: Objective, point: Point) -> Point:
    """The last digits of a minimum, by Newton's method on the gradient.

    So near to it, the solver's error hides what a step gains, but not what is left to gain.
    """
    free = np.ones(len(point.place), bool)
    curvature = point.information
    step = _feasible_step(point, curvature, free, _CHECK_RADIUS)
    for _ in range(_POLISHING_STEPS):
        if not _FINAL_GAIN < (left := _gain(point, curvature, step)) < NEGLIGIBLE_GAIN:
            break
        trial = objective(_advance(point.place, step))
        if not trial.cost < point.cost + NEGLIGIBLE_GAIN:
            break
        step = trial.place - point.place
        curvature = _sr1_update(curvature, step, trial.gradient - point.gradient)
        step = _feasible_step(trial, curvature, free, _CHECK_RADIUS)
        if not _gain(trial, curvature, step) < left:
            break
        point = trial
    return point


def gain_past_bounds(point: Point, free: Mask) -> float:
    """What a short step would gain if the box had no walls."""
    information = point.information
    return _gain(
        point, information, _trust_region_step(point.gradient, information, free, _FIRST_RADIUS)
    )


def _is_minimum(point: Point, information: Array, corrected: Array, free: Mask) -> bool:
    for curvature in (information, corrected):
        step = _feasible_step(point, curvature, free, _CHECK_RADIUS)
        if _gain(point, curvature, step) < NEGLIGIBLE_GAIN or np.abs(step).max() < _RESOLUTION:
            return True
    return False


def _gain(point: Point, curvature: Array, step: Array) -> float:
    return -float(step @ (point.gradient + curvature @ step / 2))


def _sr1_update(correction: Array, step: Array, unexplained: Array) -> Array:
    """The symmetric rank-one update, left out where it would divide by nearly nothing."""
    error = unexplained - correction @ step
    overlap = float(error @ step)
    if overlap**2 <= _SR1_SKIP * float(error @ error) * float(step @ step):
        return correction
    return correction + np.outer(error, error) / overlap


def _feasible_step(point: Point, curvature: Array, free: Mask, radius: float) -> Array:
    """The step that holds each coordinate which would leave the box from its face."""
    low = point.place <= 0
    high = point.place >= 1
    if not (low | high).any():
        return _trust_region_step(point.gradient, curvature, free, radius)
    free = free & ~(low & (point.gradient > 0) | high & (point.gradient < 0))
    while True:
        step = _trust_region_step(point.gradient, curvature, free, radius)
        if not (leaving := low & (step < 0) | high & (step > 0)).any():
            return step
        free = free & ~leaving


def _trust_region_step(gradient: Array, curvature: Array, free: Mask, radius: float) -> Array:
    """The least of the quadratic model within the radius, by Newton's method on the damping."""
    step = np.zeros(len(gradient))
    if not gradient[free].any():
        return step
    values, vectors = np.linalg.eigh(curvature[free][:, free])
    slopes = gradient[free] @ vectors
    unit = max(np.abs(values).max(), np.abs(slopes).max())  # against overflow in the squares
    values = np.maximum(np.abs(values) / unit, _ROUNDING)
    slopes = slopes / unit
    parts = slopes / values
    while (length := float(parts @ parts) ** 0.5) > 1.1 * radius:
        values = values + (length / radius - 1) * length**2 / (parts @ (parts / values))
        parts = slopes / values
    step[free] = -vectors @ parts
    return step


def _advance(place: Array, step: Array) -> Array:
    """The end of a step, or the place where it meets a face of the box, exactly on that face."""
    end = place + step
    if not (outside := (end < 0) | (end > 1)).any():
        return end
    face = (step > 0).astype(float)
    shares = np.where(outside, (face - place) / np.where(outside, step, 1), np.inf)
    first = shares.argmin()
    end = np.clip(place + shares[first] * step, 0, 1)
    end[first] = face[first]
    return end
