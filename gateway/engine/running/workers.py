"""Where heavy computing runs."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.connection import wait
from multiprocessing.context import BaseContext
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from gateway.methods.registry import method_modules


class Worker(Protocol):
    def submit(self, call: Callable[[], Any]) -> asyncio.Future[Any]: ...

    def close(self) -> None: ...


def _single_threaded(call: Callable[[], Any]) -> Any:
    """The matrices are small: more threads only cost time, and make results depend on the machine."""
    with threadpool_limits(1):
        return call()


class InlineWorker:
    """For rehearsals, where no plant is waiting."""

    def submit(self, call: Callable[[], Any]) -> asyncio.Future[Any]:
        future = asyncio.get_running_loop().create_future()
        future.set_result(_single_threaded(call))
        return future

    def close(self) -> None:
        pass


def _serve_parent() -> None:
    """Ctrl-C is the daemon's business, and a worker must not outlive a killed daemon."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)
    parent = multiprocessing.parent_process()
    assert parent
    threading.Thread(target=lambda: (wait([parent.sentinel]), os._exit(0)), daemon=True).start()


class ProcessWorker:
    """A process of its own, so that the guards keep running and a stop need not wait."""

    def __init__(self) -> None:
        context: BaseContext = multiprocessing.get_context("spawn")
        if "forkserver" in multiprocessing.get_all_start_methods():
            # Later sessions then start with the numerical libraries already loaded.
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload(["gateway.engine.running.runner", *method_modules()])
        self._pool = ProcessPoolExecutor(1, context, initializer=_serve_parent)
        # Starting the process blocks for seconds, which would stop the guards and the heartbeat.
        self._starter = ThreadPoolExecutor(1)

    def submit(self, call: Callable[[], Any]) -> asyncio.Future[Any]:
        return asyncio.create_task(self._run(call))

    def close(self) -> None:
        self._starter.submit(self._end)
        self._starter.shutdown(wait=False)

    async def _run(self, call: Callable[[], Any]) -> Any:
        submitted = await asyncio.wrap_future(self._starter.submit(self._pool.submit, _single_threaded, call))
        return await asyncio.wrap_future(submitted)

    def _end(self) -> None:
        # Python 3.11 has no public way to end a busy worker.
        for process in list((self._pool._processes or {}).values()):
            process.kill()
        self._pool.shutdown(wait=False, cancel_futures=True)
