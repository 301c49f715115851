"""Handing chunks out: to this process, to a new local Dask cluster, or to a running one."""

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import date
from functools import partial
from importlib.util import find_spec
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.backtest.chunk import replay_chunk
from fairfeeder.flows.backtest.request import Request

_CONNECT_SECONDS = 15
_PATIENCE_SECONDS = 5
_LOOPBACK = "127.0.0.1"

logger = logging.getLogger("fairfeeder")

Work = Callable[[], None]


class Piece(Protocol):
    """A chunk of a backtest, or of a study."""

    @property
    def name(self) -> str: ...

    @property
    def days(self) -> tuple[date, ...]: ...


class Tasks(Protocol):
    """What a chunk's work is run as: a plain call, or a Prefect task."""

    def run(self, name: str, work: Work) -> None: ...

    def connect(self, address: str, **options: Any) -> Any:
        """A Dask client."""

    def submit(self, client: Any, name: str, work: Work) -> Any:
        """A Dask future."""


class PlainTasks:
    def run(self, name: str, work: Work) -> None:
        work()

    def connect(self, address: str, **options: Any) -> Any:
        from distributed import Client

        return Client(address, **options)

    def submit(self, client: Any, name: str, work: Work) -> Any:
        return client.submit(_call, work, pure=False)


def _call(work: Work) -> None:
    work()


def require_dask(request: Request) -> None:
    if request.is_parallel and not (find_spec("distributed") and find_spec("prefect_dask")):
        raise FairfeederError(
            "Workers need the `dask` extra. Install it with: pip install 'fairfeeder[dask]'"
        )


@contextmanager
def one_cluster(request: Request) -> Iterator[Request]:
    """The request to dispatch with again and again, without new workers each time."""
    if request.workers is None:
        yield request
        return
    with local_cluster(request.workers) as address:
        yield replace(request, workers=None, dask=address)


def dispatch[T: Piece](
    request: Request,
    chunks: Sequence[T],
    tasks: Tasks,
    advance: Callable[[int], None],
    replay: Callable[..., None] | None = None,
) -> Generator[T]:
    """Each chunk once it is saved, in any order. `advance` is told of the days done.

    `replay` is called as `replay_chunk` is.
    """
    work: Callable[..., None] = replay or replay_chunk
    if not request.is_parallel:
        for chunk in chunks:
            tasks.run(chunk.name, partial(work, chunk, partial(advance, 1)))
            yield chunk
    elif chunks:
        with _client(request, tasks, len(chunks)) as client:
            for chunk in _on_cluster(client, chunks, tasks, work):
                advance(len(chunk.days))
                yield chunk


@contextmanager
def _client(request: Request, tasks: Tasks, chunk_count: int) -> Iterator[Any]:
    with ExitStack() as stack:
        address = request.dask or stack.enter_context(
            local_cluster(min(request.workers or 1, chunk_count))
        )
        try:
            client = tasks.connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise FairfeederError(f"Cannot reach the Dask scheduler. {reason}") from None
        yield stack.enter_context(client)


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Worker processes that are replaced if they die. Everything listens on loopback alone."""
    import dask
    from distributed import LocalCluster

    settings = {
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.allowed-failures": 5,
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster.scheduler_address


def _on_cluster[T: Piece](
    client: Any, chunks: Sequence[T], tasks: Tasks, replay: Callable[..., None]
) -> Iterator[T]:
    waiting, running = list(reversed(chunks)), dict[Any, T]()
    ended: SimpleQueue[Any] = SimpleQueue()
    had_workers = True
    while waiting or running:
        threads = sum(_ask(client.nthreads).values())
        if had_workers and not threads:
            logger.info("Waiting for a worker to join the Dask scheduler.")
        had_workers = threads > 0
        # Few enough that chunks end nearly in order, and each can be stored and let go of.
        while waiting and len(running) < 2 * max(threads, 1):
            chunk = waiting.pop()
            future = tasks.submit(client, chunk.name, partial(replay, chunk))
            running[future] = chunk
            future.add_done_callback(ended.put)
        try:
            future = ended.get(timeout=_PATIENCE_SECONDS)
        except Empty:
            continue
        _ask(future.result)
        yield running.pop(future)


def _ask(question: Callable[[], Any]) -> Any:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    again = "Run the same command again to resume."
    try:
        return question()
    except KilledWorker:
        message = f"Workers keep dying on one chunk, perhaps for want of memory. {again}"
    except CancelledError, ClosedClientError, CommClosedError:
        message = f"The Dask scheduler went away. {again}"
    raise FairfeederError(message)
