"""The dim `run`, and a seed for each run that depends on nothing but its place."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epiframe._model._model import Model
from epiframe._numerics._arguments import whole_number

_MOST_RUNS = 10**15
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class PlacedSeed(int):
    """The seed of a part of a batch, which begins at the `offsets` along its dims."""

    offsets: Mapping[str, int]

    @classmethod
    def of(cls, seed: Any, offsets: Mapping[str, int]) -> "PlacedSeed":
        placed = cls(read_seed(seed))
        placed.offsets = offsets
        return placed


def read_runs(runs: Any) -> int:
    return whole_number("`runs`", runs, 1, _MOST_RUNS)


def read_seed(seed: Any) -> int:
    return seed if isinstance(seed, PlacedSeed) else whole_number("`seed`", seed, 0)


def run_dim(model: Model, taken: Any) -> str:
    """Its name gains a final `_` if the model has it, or if it is `taken`."""
    system = model.system
    name = "run"
    while any(
        name in own for own in (system.states, system.params, system.outputs, model.coords, taken)
    ):
        name += "_"
    return name


def seeds(seed: int, sizes: Mapping[str, int]) -> np.ndarray:
    """One for each place along the dims. Place 0 of a dim is as if there were no such dim."""
    offsets = getattr(seed, "offsets", {})
    found = np.random.SeedSequence(int(seed)).generate_state(1, np.uint64)
    for axis, (dim, size) in enumerate(reversed(list(sizes.items())), 1):
        places = np.arange(size, dtype=np.uint64) + np.uint64(offsets.get(dim, 0))
        salts = _mixed(places * _GOLDEN + np.uint64(axis))[:, None]
        found = np.where(places[:, None] > 0, _mixed(found ^ salts), found).ravel()
    return found


def begun_at(seeds: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The seeds of runs from a time or date. A run that goes on from another must not repeat it."""
    moment = start.astype("datetime64[us]") if start.dtype.kind == "M" else start + 0.0
    return seeds ^ _mixed(np.atleast_1d(moment).view(np.uint64))


def _mixed(x: np.ndarray) -> np.ndarray:
    """The one-to-one scrambling of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014)."""
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)
