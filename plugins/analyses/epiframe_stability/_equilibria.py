"""The analysis `equilibria`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import epiframe as ef
from epiframe.numerics import Steady, in_threads, map_runs, require_memory, whole_number
from epiframe_stability import _plots
from epiframe_stability._batches import enough_starts, recheck, share
from epiframe_stability._classify import classify
from epiframe_stability._continuum import collapse
from epiframe_stability._large import _tables
from epiframe_stability._large._choice import sparse_first
from epiframe_stability._limits import limits_within
from epiframe_stability._newton import Region, whole_region
from epiframe_stability._rest import check_rest
from epiframe_stability._search import search
from epiframe_stability._transit import check_transit

# Starts in the first round. A few runs of a small model get the most, since they are cheap.
_FEWEST_STARTS = 8
_MOST_STARTS = 2048
_STARTS_IN_ALL = 400_000
_VALUES_AT_ONCE = 4_000_000
_RUNS_AT_ONCE = 1280
_MOST_BLOCKS = 4
_LARGEST_OPTION = 10**6
# A model of more states takes the sparse methods, whose search has far fewer starts.
_MOST_DENSE = 120


class Table(NamedTuple):
    """Equilibria of many runs, on the axes (runs, equilibria, ...), padded where not `found`."""

    found: np.ndarray
    y: np.ndarray
    eigenvalues: np.ndarray
    stable: np.ndarray
    kind: np.ndarray
    hurwitz: np.ndarray
    checked: np.ndarray
    residual: np.ndarray
    outputs: np.ndarray

    def take(self, rows: Any) -> "Table":
        return Table(*(column[rows] for column in self))


@ef.Analysis(
    plot=_plots.equilibria,
    plot_over=_plots.equilibria_over,
    rows="equilibrium",
    features=("lags", "chains"),
)
def equilibria(
    model: ef.Model,
    *,
    within: Mapping[str, tuple[float | None, float | None]] | None = None,
    starts: int | None = None,
    modes: int = 10,
    over: Any = None,
) -> xr.Dataset:
    """Find every equilibrium within the states' bounds, and its stability. No guess is needed.

    Args:
        model: A model with constant parameters. Conserved totals keep their values at its start.
        within: `(lo, hi)` for any state, in place of its bounds.
        starts: Starts of Newton's method in the first round of each run's search.
        modes: For a fixed lag, how many of the rightmost roots to report.
        over: Parameters or starting values to vary.

    Returns:
        Along `equilibrium`: the states and outputs, `stable`, `kind`, `disease_free`, `residual`,
        `hurwitz` (along `order`), and `eigenvalue_real` and `eigenvalue_imag` (along `mode`).
    """
    starts = None if starts is None else whole_number("`starts`", starts, 1, _LARGEST_OPTION)
    modes = whole_number("`modes`", modes, 1, _LARGEST_OPTION)
    batch = ef.Batch(model, over)
    bounds = tuple(limits_within(model.system.states, within))
    system = model.system
    large = sparse_first(
        system, _MOST_DENSE, lambda: _tables.equilibria(batch, within, starts, modes)
    )
    if large is None:
        table = find(system.at_rest, batch.theta, batch.y0, bounds, starts, modes)
    else:
        table = _pad(large[0], batch.size, system.states.size, system.outputs.size)
        _warn(table, large[1], 0)
    partial = "lags" in system.features or (large is not None and not large[2])
    if empty := int((~table.found.any(axis=1)).sum()):
        ef.warn(
            f"No equilibrium was found{f' in {empty} of {batch.size} runs' * bool(batch.sizes)}"
            f"{' in the ranges of `within`' if within else ''}. The states may never come to rest, "
            "as when a population grows for ever."
        )
    result = ef.Result(batch)
    rows = [add_table(result, model.system, table, bool(batch.sizes))]
    modes_ = result.axis("mode", np.arange(table.eigenvalues.shape[2]), "mode, rightmost first")
    for part, word in (("real", "real"), ("imag", "imaginary")):
        values = getattr(table.eigenvalues, part)
        text = f"eigenvalue, {word} part"
        result.add(f"eigenvalue_{part}", [*rows, modes_], values, text, "1/{time}")
    order = result.axis("order", np.arange(table.hurwitz.shape[2]) + 1, "order of the minor")
    result.add("hurwitz", [*rows, order], table.hurwitz, "Routh–Hurwitz determinant")
    result.add("residual", rows, table.residual, "largest rate at the equilibrium")
    result.add_outputs(rows, table.outputs)
    return result.finish().assign_attrs(eigenvalues="rightmost only" if partial else "all")


def add_table(
    result: ef.Result, system: ef.System, table: Table, padded: bool, name: str = "{}"
) -> str:
    """Add the dim `equilibrium` with the states and their verdicts, and return its name."""
    rows = [result.axis("equilibrium", np.arange(table.found.shape[-1]), "equilibrium")]
    result.add_states(rows, table.y, name)
    result.add("stable", rows, table.stable, "asymptotically stable")
    result.add("kind", rows, table.kind, "kind of equilibrium")
    free = (table.y[..., system.infected] == 0).all(axis=-1) & system.infected.any()
    result.add("disease_free", rows, free, "every infected state is 0")
    if padded:
        result.add("found", rows, table.found, "a real row, not padding")
    return rows[0]


def find(
    steady: Steady,
    theta: np.ndarray,
    y0: np.ndarray,
    bounds: Any = None,
    starts: int | None = None,
    modes: int = 10,
    kept: Any = (),
) -> Table:
    """The classified equilibria of each run: disease-free ones first, then by rising infection."""
    (count, size) = y0.shape
    chosen = starts is not None
    if starts is None:
        fewest = _FEWEST_STARTS if size < 8 else 4 * _FEWEST_STARTS
        starts = int(np.clip(_STARTS_IN_ALL / count / max(size, 5) ** 2 * 4, fewest, _MOST_STARTS))
    require_memory(
        count * (60.0 * size**2 + 400 * size + 300),
        f"The equilibria of {count:,} runs",
        "Use ef.sweep.",
    )
    check_transit(steady, theta, y0)
    starts = starts if chosen else enough_starts(steady, theta, y0, bounds, starts)
    block = int(np.clip(_VALUES_AT_ONCE // (starts * size * (1 + size // 8)), 1, _RUNS_AT_ONCE))

    def work(first: int) -> tuple[tuple[np.ndarray, ...], list[int]]:
        rows = slice(first, first + block)
        region = whole_region(steady, theta[rows], y0[rows], bounds, kept)
        piece, *doubts = _find_block(steady, region, y0[rows], starts, modes)
        return piece and (piece[0] + first, *piece[1:]), doubts

    # One block's bookkeeping in NumPy overlaps another's Newton steps.
    done = in_threads(work, range(0, count, block), _MOST_BLOCKS)
    pieces = [piece for piece, _ in done if piece]
    unfinished, spurious = np.sum([doubts for _, doubts in done], axis=0)
    table = _pad(pieces, count, size, steady.system.outputs.size)
    _warn(table, unfinished, spurious)
    return table


def _warn(table: Table, unfinished: int, spurious: int) -> None:
    if unfinished:
        ef.warn(
            f"The search was still finding new equilibria when it stopped ({unfinished} of "
            f"{len(table.found)} runs), so there may be more. Narrow `within`, or raise `starts`."
        )
    if spurious:
        ef.warn(
            f"The search ended at {spurious} points where the model's own rates do not vanish. "
            "They are left out, and equilibria may be missing."
        )
    if doubtful := int((table.found & ~table.checked).sum()):
        ef.warn(
            f"The eigenvalues of {doubtful} equilibria are in doubt, and so is their stability: "
            "the rates have no derivative there, or a count of characteristic roots failed."
        )


def _find_block(
    steady: Steady, region: Region, y0: np.ndarray, starts: int, modes: int
) -> tuple[tuple[np.ndarray, ...], int, int]:
    """The columns of the rows found, the unfinished searches, and the spurious roots dropped."""
    roots, unfinished = search(steady, region, y0, starts)
    if not len(roots.run):
        return (), 0, 0
    roots = recheck(steady, region, share(steady, region, roots), y0, starts)
    roots, continuum = collapse(steady, region, roots, y0)
    # Rounded, so that round-off does not decide the order of equal values.
    keys = (roots.y / region.scale[roots.run]).astype(np.float32)
    infection = roots.y[:, steady.system.infected].sum(axis=1).astype(np.float32)
    order = np.lexsort((*keys.T[::-1], infection, roots.run))
    rest = check_rest(steady, roots.y, region.theta[roots.run], region.scale[roots.run])
    order = order[rest.at_rest[order]]
    doubts = len(unfinished), len(roots.run) - len(order)
    if not len(order):
        return (), *doubts
    roots = roots.take(order)
    y = rest.y[order]
    verdicts = classify(steady, region, roots, continuum[order], modes)
    outputs = np.empty((len(y), 0))
    if steady.system.outputs.size:
        outputs = map_runs(Steady.outputs, [steady], [], [y, region.theta[roots.run]])
    return (roots.run, roots.ranks(), y, *verdicts, rest.residual[order], outputs), *doubts


def _pad(pieces: list[tuple[np.ndarray, ...]], count: int, size: int, outputs: int) -> Table:
    most = max((piece[1].max() + 1 for piece in pieces), default=0)
    modes, orders = (max((piece[k].shape[1] for piece in pieces), default=0) for k in (3, 6))

    def blank(fill: Any, *shape: int) -> np.ndarray:
        return np.full((count, most, *shape), fill)

    table = Table(
        found=blank(False),
        y=blank(np.nan, size),
        eigenvalues=blank(complex(np.nan, np.nan), modes),
        stable=blank(False),
        kind=blank("").astype("U14"),
        hurwitz=blank(np.nan, orders),
        checked=blank(False),
        residual=blank(np.nan),
        outputs=blank(np.nan, outputs),
    )
    for run, rank, *columns in pieces:
        for target, column in zip(table, [np.ones(len(run), bool), *columns], strict=True):
            place: Any = (run, rank, *map(slice, column.shape[1:]))
            target[place] = column
    return table
