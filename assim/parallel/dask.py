"""Workers as dask.distributed workers.

Members are state, not task results, so steps go over dask's own connections straight to each worker, and
mail from worker to worker, as in dask's shuffle. The scheduler only says who is there.
"""

import asyncio
import os
import time
import uuid
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from distributed.protocol import to_serialize

from assim.parallel import wire
from assim.parallel.dask_cluster import connect
from assim.parallel.interface import WorkerLost
from assim.parallel.processes import PATIENCE, ProcessBackend, Reply, Stage, new_station, pack_reply, perform

_ROLL_CALL = 1.0  # seconds between checks that the workers of a long step are alive


def _wrapped(packet: wire.Packet) -> list[Any]:
    return [to_serialize(frame) for frame in packet]


def _unwrapped(frames: Sequence[Any]) -> wire.Packet:
    return [frame if isinstance(frame, np.ndarray) else frame.data for frame in frames]


class _Session:
    """One run's state on one dask worker, which answers to the operation named `key`."""

    def __init__(self, worker: Any, key: str, addresses: list[str], controller: int) -> None:
        self._worker, self._key, self._addresses = worker, key, addresses
        self._station = new_station(addresses.index(worker.address), len(addresses))
        self._mail: dict[int, dict[int, wire.Packet]] = defaultdict(dict)  # by the step that reads it
        self._apart = os.getpid() != controller
        self._busy = asyncio.Lock()

    async def handle(self, action: str, arguments: Sequence[Any]) -> Any:
        return await getattr(self, f"_{action}")(*arguments)

    async def _step(self, number: int, command: Sequence[Any], own: Sequence[Any]) -> list[Any]:
        mail = self._mail.pop(number, {})

        def read() -> tuple:
            stage, shared = wire.unpack(_unwrapped(command))
            opened = {source: wire.unpack(mail.pop(source)) for source in list(mail)}
            return stage, wire.unpack(_unwrapped(own)) if own else None, shared, opened

        async with self._busy:
            reply, posted = await asyncio.get_running_loop().run_in_executor(
                self._worker.executor, perform, self._station, read, self._apart
            )
        rank = self._station.worker.rank
        await asyncio.gather(
            *(
                _ask(
                    self._worker,
                    self._addresses[to],
                    self._key,
                    "deliver",
                    number + 1,
                    rank,
                    _wrapped(packet),
                )
                for to, packet in posted.items()
            )
        )
        return _wrapped(pack_reply(reply))

    async def _deliver(self, number: int, source: int, frames: Sequence[Any]) -> None:
        self._mail[number][source] = _unwrapped(frames)

    async def _close(self, wait: bool) -> None:
        self._worker.handlers.pop(self._key, None)
        if wait:  # a forecast that is still going would write into the folders of the one that follows
            await self._busy.acquire()


async def _ask(node: Any, address: str, key: str, action: str, *arguments: Any) -> Any:
    return await getattr(node.rpc(address), key)(action=action, arguments=arguments)


def _open_session(key: str, addresses: list[str], controller: int, dask_worker: Any) -> None:
    dask_worker.handlers[key] = _Session(dask_worker, key, addresses, controller).handle


class DaskBackend(ProcessBackend):
    def __init__(self, where: Any, workers: int | None) -> None:
        self._where, self._stack = where, ExitStack()
        self._open(workers, again=False)

    def _open(self, workers: int | None, again: bool) -> None:
        try:
            self._client, self._addresses = self._stack.enter_context(connect(self._where, workers, again))
            super().__init__(len(self._addresses))
            self._key, self._number, self._lost = f"assim_{uuid.uuid4().hex}", 0, False
            self._client.run(_open_session, self._key, self._addresses, os.getpid(), workers=self._addresses)
            if self._where != "dask":  # our own workers end with the run
                self._stack.callback(self._client.sync, self._close_sessions)
            self.share_code()
        except BaseException:
            self.close()
            raise

    def recover(self) -> None:
        self.close()
        self._open(self.workers, again=True)

    def _replies(self, stage: Stage, shared: tuple, own: Sequence[Any] | None) -> list[Reply]:
        command = wire.pack((stage, shared))
        posted = [wire.pack(item) for item in own] if own else []
        self._count_control([*[command] * self.workers, *posted])
        self._number += 1
        return self._client.sync(self._gather, command, posted or [[]] * self.workers)

    async def _reply_of(self, address: str, command: wire.Packet, own: wire.Packet) -> Reply:
        try:
            frames = await _ask(
                self._client, address, self._key, "step", self._number, _wrapped(command), _wrapped(own)
            )
        except OSError:
            self._lost = True
            raise WorkerLost(f"dask worker {address}, or one that it was writing to, was lost") from None
        self._count_control([_unwrapped(frames)])
        return wire.unpack(_unwrapped(frames))

    async def _gather(self, command: wire.Packet, posted: list[wire.Packet]) -> list[Reply]:
        tasks = [
            asyncio.ensure_future(self._reply_of(address, command, own))
            for address, own in zip(self._addresses, posted, strict=True)
        ]
        pending, deadline = set(tasks), float("inf")
        try:
            while pending and time.monotonic() < deadline:
                done, pending = await asyncio.wait(pending, timeout=_ROLL_CALL, return_when="FIRST_EXCEPTION")
                if any([task.result().raised for task in done]):  # noqa: C419  (each may raise)
                    deadline = min(deadline, time.monotonic() + PATIENCE)
                if pending and (absent := set(self._addresses) - await self._present()):
                    self._lost = True
                    raise WorkerLost(f"dask worker {min(absent)} was lost")
            return [task.result() for task in tasks if task.done()]
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _present(self) -> set[str]:
        return set(await self._client.scheduler.ncores())

    async def _close_sessions(self) -> None:
        async def close(address: str) -> None:
            closing = asyncio.ensure_future(_ask(self._client, address, self._key, "close", self._lost))
            while not closing.done() and address in await self._present():
                await asyncio.wait([closing], timeout=_ROLL_CALL)
            closing.cancel()
            await asyncio.gather(closing, return_exceptions=True)

        with suppress(OSError):
            await asyncio.gather(*map(close, self._addresses))

    def close(self) -> None:
        self._stack.close()
