"""Searches from several starts, until it is unlikely that a better fit lies elsewhere.

If n searches from random starts end in w distinct optima, then with every split of the box among
optima equally likely, w(w + 1)/(n - w - 2) more are expected. Rounds go on until that is a half.

The rule is from Boender and Rinnooy Kan, "Bayesian stopping rules for multistart global
optimization methods", Mathematical Programming (1987).
"""

from typing import NamedTuple

import numpy as np

from epiframe_inference._evidence._likelihood import Point
from epiframe_inference._evidence._noise import Array
from epiframe_inference._evidence._search import Found, Objective, minimise

_TRIED_PER_START = 8  # one run costs a tenth of a search, and most of a box is hopeless
_MAX_ROUNDS = 5
_ROUGH_GAIN = 1e-4  # enough to rank the searches; only the best is then polished
_SAME_COST = 0.1  # in log-likelihood


class Searches(NamedTuple):
    """Where each search began and ended."""

    starts: Array
    ends: list[Found]

    @property
    def costs(self) -> Array:
        """The costs reached by the searches that could begin, least first."""
        costs = np.sort([end.point.cost for end in self.ends])
        return costs[np.isfinite(costs)]

    @property
    def confirmed(self) -> bool:
        """Whether the best fit was reached more than once, or there was no other to compare."""
        return len(costs := self.costs) < 2 or costs[1] - costs[0] < _SAME_COST


def search_from(objective: Objective, starts: list[Point]) -> Searches:
    """One search from each of the starts."""
    ends = [minimise(objective, start, enough=_ROUGH_GAIN) for start in starts]
    return Searches(np.array([start.place for start in starts]), ends)


def search_box(objective: Objective, own: Array, count: int, seed: int) -> Searches:
    """Rounds of `count` searches: from the model's `own` values, then from promising places."""
    generator = np.random.default_rng(seed)
    found = search_from(objective, [objective(own)])
    for rounds in range(1, _MAX_ROUNDS + 1 if count > 1 else 1):
        places = _latin_hypercube(_TRIED_PER_START * count, len(own), generator)
        tried = sorted(map(objective, places), key=lambda point: point.cost)
        more = search_from(objective, tried[: rounds * count - len(found.ends)])
        found = Searches(np.concatenate([found.starts, more.starts]), found.ends + more.ends)
        optima = 1 + np.count_nonzero(np.diff(found.costs) > _SAME_COST)
        if 2 * optima * (optima + 1) <= len(found.costs) - optima - 2:
            break
    return found


def _latin_hypercube(count: int, size: int, generator: np.random.Generator) -> Array:
    """Places that cover the range of every coordinate evenly."""
    strata = generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + generator.random((count, size))) / count
