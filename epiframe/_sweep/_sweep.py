"""The sweep: find the chunks that a store lacks, compute them, and write each as it comes."""

import atexit
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import xarray as xr

from epiframe import _progress
from epiframe._errors import InputError, warn
from epiframe._model._model import Model, require_model
from epiframe._numerics._arguments import require_few, whole_number
from epiframe._process import computing
from epiframe._sweep import _cluster
from epiframe._sweep._assemble import assemble
from epiframe._sweep._blocks import Blocks
from epiframe._sweep._grid import Grid
from epiframe._sweep._identity import identify, require_same
from epiframe._sweep._job import Job, Outcome
from epiframe._sweep._store import MANIFEST, Store

# This many chunks from all over the grid go first. If an analysis refuses every run of them, the
# fault is in the call and not in some corner of the grid.
_TRIAL_CHUNKS = 8
_MOST_RUNS = 10**15
_MOST_CHUNKS = 10**9


@computing()
def sweep(
    name: str | Callable[..., xr.Dataset],
    model: Model,
    over: Any = None,
    *,
    keep: str | Iterable[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool = True,
    **options: object,
) -> xr.Dataset:
    """Run a simulation or an analysis over more values than fit in memory or on one machine.

    Args:
        name: `"simulate"`, the name of an analysis, or an analysis itself.
        model: The model.
        over: As in `simulate`: a mapping for every combination, or a Dataset such as a `sample`.
        keep: The variables to store; by default all. Their coordinates and `found` come too.
        store: A folder for the chunks. Run again, the sweep computes only those that are missing.
            By default a temporary folder, which is removed when Python exits.
        client: A `dask.distributed.Client` to compute on. By default the work is done here.
        chunk_size: The most runs in a chunk. A store keeps the size that it began with.
        progress: Whether to show progress on standard error.
        options: Those of the analysis, such as `time` for `"simulate"`. Its `runs` are spread
            over the chunks too, and then `over` may be left out.

    Returns:
        The Dataset that `over=` would give, with its values read from the store on demand.
    """
    require_model(model)
    require_few("options", options)
    label, analysis = Job.find(name)
    grid = Grid(model, over, options.get("runs") if Job.has_chance(analysis) else None)
    if (runs := math.prod(grid.shape)) > _MOST_RUNS:
        raise InputError(f"`over` has {runs:.3g} runs, of at most {_MOST_RUNS:,}. Use ef.sample.")
    job = Job(
        label, analysis, model, options, _names(keep), grid.numbered, callable(name), grid.run_dim
    )
    job.defaults()
    packed = None if client is None else _cluster.pack(job, client)
    if chunk_size is None:
        at_once = 1 if client is None else _cluster.capacity(client)
        chunk_size = job.chunk_size(runs, at_once)
    blocks = Blocks.of_at_most(whole_number("`chunk_size`", chunk_size, 1), grid.dims, grid.shape)
    if (chunks := math.prod(blocks.counts)) > _MOST_CHUNKS:
        raise InputError(
            f"The sweep has {chunks:,} chunks, of at most {_MOST_CHUNKS:,}: each is a file. Raise "
            "`chunk_size`, or ask for fewer runs."
        )
    kept = _open(store, job, grid, blocks)
    finished = kept.finished()
    if len(finished) < len(kept.blocks):
        kept.check_writable()
        tasks = _tasks(grid, kept.blocks, finished)
        here = (job.run(*task) for task in tasks)
        outcomes = here if packed is None else _cluster.outcomes(client, packed, tasks)
        with (
            closing(outcomes),
            _progress.progress(f"{model.name}: {job.name.strip('_')}", bool(progress)),
            _progress.counting(
                runs, done=sum(map(kept.blocks.runs, finished)), lasting=True
            ) as advance,
        ):
            for outcome in outcomes if finished else _unless_all_refused(outcomes, kept.blocks):
                kept.write(outcome.number, outcome.body)
                advance(kept.blocks.runs(outcome.number))
        kept.tidy()
    ds, warnings = assemble(kept)
    for message in warnings:
        warn(message)
    return ds


def _names(keep: object) -> tuple[str, ...] | None:
    if keep is None:
        return None
    names = (keep,) if isinstance(keep, str) or not isinstance(keep, Iterable) else tuple(keep)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"`keep` takes the names of variables, or None for all; got {keep!r:.80}.")
    return tuple(dict.fromkeys(names))


def _open(store: object, job: Job, grid: Grid, blocks: Blocks) -> Store:
    if store is None:
        temporary = tempfile.mkdtemp(prefix="epiframe-sweep-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        return Store.new(Path(temporary), blocks, {})  # nothing will resume it
    if not isinstance(store, str | os.PathLike) or "://" in os.fspath(store) or store == "":
        raise InputError(f"`store` must be the path of a folder, but is {store!r:.80}.")
    folder = Path(store).expanduser().resolve()
    if not os.path.lexists(folder / MANIFEST):
        return Store.new(folder, blocks, identify(job, grid))
    found = Store.open(folder)
    require_same(found, job, grid)
    return found


def _tasks(grid: Grid, blocks: Blocks, finished: set[int]) -> Iterator[tuple[Any, ...]]:
    for number in blocks.order(_TRIAL_CHUNKS):
        if number not in finished:
            region = blocks.region(number)
            yield number, region, grid.take(region)


def _unless_all_refused(outcomes: Iterator[Outcome], blocks: Blocks) -> Iterator[Outcome]:
    """Hold back refused chunks until one runs; raise their error if no trial chunk does."""
    held: list[Outcome] = []
    untried = {n for n, _ in zip(blocks.order(_TRIAL_CHUNKS), range(_TRIAL_CHUNKS), strict=False)}
    for outcome in outcomes:
        held.append(outcome)
        untried.discard(outcome.number)
        if outcome.refusal is None:
            break
        if not untried:
            raise outcome.refusal
    while held:
        yield held.pop()
    yield from outcomes
