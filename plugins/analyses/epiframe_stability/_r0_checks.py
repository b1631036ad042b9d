"""Whether R0 is what it is taken for: the threshold of growth, and for the model's own start."""

import numpy as np

import epiframe as ef
from epiframe.numerics import Steady, map_runs
from epiframe_stability._invariants import Slice, counters
from epiframe_stability._invasion import Invasion
from epiframe_stability._spectrum import Linear, linear, spectra

# A number this near 1 is on neither side of it.
_AT_THRESHOLD = 1e-6
# A growth rate below this share of the fastest rate is 0.
_NEUTRAL = 1e-9
# The roots of a fixed lag cost far more than R0, so a batch is checked at this many runs.
_MOST_LAGGED = 16
# Hosts have vanished if the disease-free state gives this share of the cases that the start does.
_VANISHED = 1e-9


def _side(number: np.ndarray) -> np.ndarray:
    return np.where(np.abs(number - 1) > _AT_THRESHOLD, np.sign(number - 1), 0)


def _runs(batch: ef.Batch, marked: np.ndarray) -> str:
    return f" (in {marked.sum()} of {batch.size} runs; here, the first)" * bool(batch.sizes)


def check_growth(batch: ef.Batch, invasion: Invasion) -> None:
    """Warn where R0 is on one side of 1, and the growth rate of infection on the other of 0."""
    system = batch.model.system
    rows = np.flatnonzero(invasion.status == "ok")
    if not len(rows):
        return
    if "lags" in system.features:
        rows = rows[:: -(-len(rows) // _MOST_LAGGED)]
    runs = [invasion.free.y[rows], batch.theta[rows]]
    present, past, source, *lags = map_runs(linear, [system.at_rest], [], runs)
    own = np.flatnonzero(system.infected)
    block = Linear(present[:, own][..., own], past[:, own], source[..., own], *lags)
    none = np.zeros((len(rows), len(own)))
    values, _ = spectra(
        block, system.at_rest.stages, Slice(none > 0, none[..., None] * none[:, None], none), 2
    )
    growth = np.nan_to_num(values.real, nan=-np.inf).max(axis=1, initial=-np.inf)
    noise = _NEUTRAL * np.abs(np.nan_to_num(block.present).diagonal(0, 1, 2)).max(axis=1)
    noise = np.maximum(noise, _NEUTRAL * np.abs(np.nan_to_num(values)).max(axis=1, initial=0))
    wrong = np.isfinite(growth) & (_side(invasion.number[rows]) * growth < -noise)
    if wrong.any():
        k = int(wrong.argmax())
        ef.warn(
            f"R0 is {invasion.number[rows[k]]:.4g}, but infection grows at the rate "
            f"{growth[k]:.3g} at the disease-free state{_runs(batch, wrong)}, so R0 = 1 is not the "
            "threshold. Check which terms are new infections."
        )
    if (drifting := (invasion.drifting & ~invasion.unbounded)[rows]).any():
        _compare_with_population(batch, invasion, rows[drifting], growth[drifting])


def _compare_with_population(
    batch: ef.Batch, invasion: Invasion, rows: np.ndarray, growth: np.ndarray
) -> None:
    """Warn where the number of the infected goes one way, and their share the other."""
    steady = batch.model.system.at_rest
    y = invasion.free.y[rows]
    rates = map_runs(Steady.rates, [steady], [], [y, batch.theta[rows]])
    largest = np.argmax(y / invasion.free.region.scale[rows] * ~counters(steady), axis=1)
    population = (rates / np.where(y == 0, 1, y))[np.arange(len(y)), largest]
    if (differs := _side(invasion.number[rows]) * (growth - population) < 0).any():
        k = int(differs.argmax())
        ef.warn(
            f"R0 is {invasion.number[rows[k]]:.4g}{_runs(batch, differs)}, and tells of the number "
            f"of the infected, which changes at the rate {growth[k]:.3g}. The population changes "
            f"at the rate {population[k]:.3g}, so their share goes the other way."
        )


def compare_with_start(batch: ef.Batch, number: np.ndarray, initial: np.ndarray) -> None:
    """Warn where the disease-free state tells another story than the start."""
    vanished = (number <= _VANISHED * initial) & (initial > 0)
    differs = vanished | (_side(number) * _side(initial) < 0)
    if differs.any():
        k = int(differs.argmax())
        where = (
            "once the hosts at risk have vanished" if vanished[k] else "at the disease-free state"
        )
        ef.warn(
            f"R0 is {number[k]:.4g} {where}, which may be far in the future, but the reproduction "
            f"number at the start is {initial[k]:.4g}{_runs(batch, differs)}. For an outbreak now, "
            "read `initial_reproduction_number`."
        )
