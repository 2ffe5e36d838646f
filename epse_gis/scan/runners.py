"""Run a job over chunks with dask, on threads or on a cluster.

Results reach one consumer in chunk order, so sums never depend on timing. Only a bounded number
of tasks exists at any moment, whatever the size of the raster.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import dask.threaded
import numpy as np
from dask.system import CPU_COUNT

from epse_gis.errors import InputError, install_command
from epse_gis.raster.gdal.access import without_georeferencing_warnings
from epse_gis.scan.background import in_background, result_of
from epse_gis.scan.chunks import Chunk

Job = Callable[[Chunk], Any]
Consumer = Callable[[Chunk, Any], None]
Runner = Callable[[Job, Iterable[Chunk], Consumer], None]

_LARGE_BLOCK_BYTES = 31 * 2**20
_IN_FLIGHT_PER_THREAD = 4
_ROLL_CALL_SECONDS = 0.2
_CLOSE_SECONDS = 2
_CLUSTER_WAIT_SECONDS = 60
_INTERRUPTED_WAIT_SECONDS = 1.0


def worker_count(asked: int | None) -> int:
    return asked or int(CPU_COUNT)


@contextmanager
def open_runner(workers: int, scheduler: str | None) -> Iterator[Runner]:
    if scheduler is not None:
        with _open_client(scheduler) as client:
            yield partial(_run_on_cluster, client)
        return
    # Freeing one large block teaches glibc to reuse chunk-sized ones, instead of handing each back
    # to the kernel and faulting it in again. Elsewhere this does nothing.
    np.empty(_LARGE_BLOCK_BYTES, dtype=np.uint8)
    pool = ThreadPoolExecutor(workers, thread_name_prefix="epse")
    patience = None
    try:
        with without_georeferencing_warnings():
            yield partial(_run_on_threads, pool, workers)
    except KeyboardInterrupt:
        patience = _INTERRUPTED_WAIT_SECONDS  # a read can stall for minutes
        raise
    finally:
        # Running tasks still use the files that the caller is about to close and delete.
        closing = threading.Thread(target=partial(pool.shutdown, cancel_futures=True), daemon=True)
        closing.start()
        closing.join(patience)


def _run_on_threads(
    pool: ThreadPoolExecutor, workers: int, job: Job, chunks: Iterable[Chunk], consume: Consumer
) -> None:
    """Several small graphs share the pool at once, so no thread waits for the end of one."""
    in_flight: deque[tuple[list[Chunk], Future[Any]]] = deque()

    def deliver_oldest() -> None:
        batch, future = in_flight.popleft()
        for chunk, result in zip(batch, result_of(future), strict=True):
            consume(chunk, result)

    waiting = iter(chunks)
    while batch := list(islice(waiting, workers)):
        graph = {("scan", number): (partial(job, chunk),) for number, chunk in enumerate(batch)}
        compute = partial(dask.threaded.get, graph, list(graph), pool=pool)
        in_flight.append((batch, in_background(compute)))
        if len(in_flight) >= _IN_FLIGHT_PER_THREAD:
            deliver_oldest()
    while in_flight:
        deliver_oldest()


@contextmanager
def _open_client(address: str) -> Iterator[Any]:
    client = _connect(address)
    from distributed.comm import CommClosedError

    try:
        yield client
    except Exception as error:
        # What dask raises depends on the call that the loss falls in.
        if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
            raise
        raise ConnectionError(
            "--scheduler: the connection to the dask scheduler was lost. Check that it is still "
            "running, and run again."
        ) from error
    finally:
        with suppress(OSError):  # closing times out when the scheduler has gone
            client.close(timeout=_CLOSE_SECONDS)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed. Install it: "
            + install_command('"dask[distributed]"')
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no dask scheduler answers there ({error}). Start one with "
            "'dask scheduler', and workers with 'dask worker ADDRESS'."
        ) from None


def _run_on_cluster(client: Any, job: Job, chunks: Iterable[Chunk], consume: Consumer) -> None:
    # A task, not scattered data: the scheduler can make it again when its worker dies.
    shared = client.submit(partial(_identity, job), pure=False)
    in_flight: deque[tuple[Chunk, str, Any]] = deque()
    threads: dict[str, int] = {}
    next_roll_call = time.monotonic()

    def deliver_oldest() -> None:
        chunk, _, future = in_flight.popleft()
        consume(chunk, _result(client, future))

    for number, chunk in enumerate(chunks):
        if time.monotonic() >= next_roll_call:
            threads = _threads_by_worker(client)
            next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS
        # Left to itself, the scheduler favours the workers that already hold the job.
        busy = Counter(worker for _, worker, future in in_flight if not future.done())
        _, worker = min(((busy[name] + 1) / count, name) for name, count in threads.items())
        where = {"workers": [worker], "allow_other_workers": True}
        future = client.submit(
            partial(_apply, chunk), shared, pure=False, priority=-number, **where
        )
        in_flight.append((chunk, worker, future))
        while len(in_flight) >= _IN_FLIGHT_PER_THREAD * sum(threads.values()):
            deliver_oldest()
    while in_flight:
        deliver_oldest()


def _threads_by_worker(client: Any) -> dict[str, int]:
    while not (threads := client.nthreads()):
        _await_worker(client)
    return dict(threads)


def _result(client: Any, future: Any) -> Any:
    from distributed import KilledWorker

    while True:
        try:
            return future.result(timeout=5)
        except TimeoutError:
            if future.status == "error":
                raise
            _await_worker(client)
        except (KilledWorker, ImportError) as error:
            raise InputError(
                f"The cluster's workers cannot run the scan ({error}). Install this version of "
                "epse-gis on each of them, and check their memory."
            ) from None


def _await_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=_CLUSTER_WAIT_SECONDS)
    except TimeoutError:
        raise InputError(
            f"--scheduler: the cluster has had no worker for {_CLUSTER_WAIT_SECONDS} seconds. "
            "Start one with 'dask worker ADDRESS'."
        ) from None


def _identity(job: Job) -> Job:
    return job


def _apply(chunk: Chunk, job: Job) -> Any:
    return job(chunk)
