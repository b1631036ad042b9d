"""Chunks on a Dask cluster: a few are out at a time, and each comes back as the bytes of its file.

Only the calling process writes, so workers need no shared disk, and a worker that dies leaves
nothing behind. Dask gives its chunk to another.
"""

import dataclasses
import itertools
import pickle
import threading
import uuid
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from epiframe._errors import ComputeError, InputError
from epiframe._sweep._job import Job, Outcome
from epiframe._version import __version__

if TYPE_CHECKING:
    from distributed import Client

# One chunk running and one waiting keep a thread busy; more would only hold memory.
_CHUNKS_PER_THREAD = 2
_THREADS_TO_COME = 8
_starting = threading.Lock()


def pack(job: Job, client: object) -> bytes:
    """The job as bytes for the workers, with the functions of the user's script inside."""
    import cloudpickle
    import distributed

    if not isinstance(client, distributed.Client) or client.asynchronous:
        raise InputError(
            f"`client` must be a dask.distributed.Client that is not asynchronous, but is "
            f"{client!r:.80}. Make one with Client(cluster) or Client(address)."
        )
    if client.status != "running":
        raise InputError(f"`client` is {client.status}. Connect a new one, or leave it out.")
    try:
        packed: bytes = cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"The model, the analysis or an option cannot be sent to the cluster: {error}. "
            "Their functions must not refer to open files, locks or the client."
        ) from None
    # A model was traced when it was made, but a worker traces its functions as they are now.
    if pickle.loads(packed).model.system != job.model.system:
        raise InputError(
            f"A variable that the functions of the model {job.model.name!r} read has changed "
            "since it was made, so workers would solve other equations. Make the model again."
        )
    return packed


def capacity(client: "Client") -> int:
    """How many chunks keep the cluster busy. One that is still starting has no workers to count."""
    return _CHUNKS_PER_THREAD * (sum(client.nthreads().values()) or _THREADS_TO_COME)


def outcomes(
    client: "Client", packed: bytes, tasks: Iterator[tuple[Any, ...]]
) -> Generator[Outcome, None, None]:
    """Run each task, which holds the arguments of `Job.run`, and yield them as they finish."""
    import distributed

    finishing = distributed.as_completed(loop=client.loop)
    prefix = uuid.uuid4().hex
    out: set[distributed.Future] = set()

    def top_up() -> None:
        # Counted afresh each time, as a cluster may grow.
        room = capacity(client) - len(out)
        for task in itertools.islice(tasks, max(room, 0)):
            key = (f"sweep-{prefix}", task[0])
            future = client.submit(_work, __version__, packed, pickle.dumps(task), key=key)
            out.add(future)
            finishing.add(future)

    try:
        top_up()
        for future in finishing:
            outcome = future.result()
            out.remove(future)
            future.release()
            yield outcome
            top_up()
    except distributed.KilledWorker as error:
        killer: Any = error.task
        raise ComputeError(
            f"Chunk {killer[1]} was running each time that a worker died, most likely for "
            "want of memory. Give the workers more and run the sweep again to go on, or start a "
            "new store with a smaller chunk_size."
        ) from error
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise ComputeError(
            "The cluster went away during the sweep. No finished chunk is lost: run the sweep "
            "again with the same store to go on."
        ) from error
    finally:
        for future in out:
            future.release()


@lru_cache(maxsize=4)
def _unpack(packed: bytes) -> tuple[Job, threading.Event]:
    """One copy of a job for each process, so that it is traced and compiled once."""
    return pickle.loads(packed), threading.Event()


def _work(version: str, packed: bytes, task: bytes) -> Outcome:
    if version != __version__:
        raise InputError(
            f"A worker has epiframe {__version__} and the client has {version}. "
            "Install the same version on both."
        )
    outcome = None
    # The first chunk runs alone: threads that began together would each compile.
    with _starting:
        job, compiled = _unpack(packed)
        if not compiled.is_set():
            outcome = job.run(*pickle.loads(task))
            compiled.set()
    outcome = outcome or job.run(*pickle.loads(task))
    return dataclasses.replace(outcome, body=bytes(outcome.body))
