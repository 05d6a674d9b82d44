"""Workers as threads of this process. The kernels release the GIL."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import chain, islice
from typing import Any

from assim.parallel.interface import Backend, Mail, T, TileJob, Worker, run_on_pieces
from assim.state.tiles import Tile

_WORTH_A_THREAD = 4e-4  # seconds; waking the pool costs more than it saves on less work


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalBackend(Backend):
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._workers = [Worker(rank, workers) for rank in range(workers)]
        self._pool = ThreadPoolExecutor(workers, thread_name_prefix="assim")
        self._seconds: dict[object, float] = {}  # how long each kind of work last took, over all workers

    def call(self, function: Callable[..., T], *arguments: Any, thread_safe: bool = True) -> list[T]:
        jobs = [partial(function, worker, *arguments) for worker in self._workers]
        return self._each(function, jobs) if thread_safe else [job() for job in jobs]

    def exchange(self, send: Callable[..., Mail], receive: Callable[..., T], *arguments: Any) -> list[T]:
        sent = self.call(send, *arguments)
        mail = [
            {source: own[rank] for source, own in enumerate(sent) if rank in own}
            for rank in range(self.workers)
        ]
        jobs = [partial(receive, worker, mail[worker.rank], *arguments) for worker in self._workers]
        return self._each(receive, jobs)

    def map(self, jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
        return self._threaded(iter(jobs)) if self.workers > 1 else (job() for job in jobs)

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]:
        def run(tile: Tile, job: "TileJob[T]") -> T:  # in quotes, or each call would build the type
            pieces = [
                [part.of(worker.resident.fields[part.name]) for part in tile.parts]
                for worker in self._workers
            ]
            return run_on_pieces(tile, job, pieces)[1]

        return self._run_tiles(partial(run, *job) for job in jobs)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _each(self, kind: object, jobs: list[Any]) -> list[Any]:
        """A job for each worker. This thread takes the first, rather than sleep and be woken."""
        if self.workers == 1:
            return [jobs[0]()]
        if self._seconds.get(kind, 1.0) < _WORTH_A_THREAD:
            done = [_timed(job) for job in jobs]
        else:
            others = [self._pool.submit(_timed, job) for job in jobs[1:]]
            try:
                done = [_timed(jobs[0]), *(future.result() for future in others)]
            except BaseException:
                wait(others)
                raise
        self._seconds[kind] = sum(seconds for seconds, _ in done)
        return [result for _, result in done]

    def _run_tiles(self, jobs: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Like `map`, but in this thread if the tiles were last over in a moment."""
        quick, total = self._seconds.get("tiles", 1.0) < _WORTH_A_THREAD, 0.0
        timed = (partial(_timed, job) for job in jobs)
        for seconds, result in (job() for job in timed) if quick else self.map(timed):
            total += seconds
            yield result
        self._seconds["tiles"] = total

    def _threaded(self, jobs: Iterator[Callable[[], T]]) -> Iterator[T]:
        first = list(islice(jobs, 2))
        if len(first) == 1:
            yield first[0]()
            return
        pending: deque[Future[T]] = deque()
        try:
            for job in chain(first, jobs):
                pending.append(self._pool.submit(job))
                if len(pending) >= 4 * self.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # After an error, nothing may still be writing to arrays that the caller owns.
            wait([future for future in pending if not future.cancel()])


def _timed(job: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result
