"""Running many configs, on local processes or a Dask cluster, storing each as it finishes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing

from agents.common.io.progress import progress_bar
from tddp_gym.errors import InvalidInputError

from .cluster import Finished, run_on_cluster
from .execution import execute_points
from .runs import RunConfig, RunResult
from .shipment import pack
from .store import RunStore


def _attempt(config: RunConfig) -> list[RunResult] | str:
    """The results, or the failure as text, which unlike an exception always survives the trip back."""
    try:
        return execute_points(config)
    except (Exception, SystemExit) as error:
        return f"{type(error).__name__}: {error}"


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run_locally(configs: Sequence[RunConfig], workers: int) -> Finished:
    """A pool for each worker, since a dying process takes its whole pool with it."""
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    waiting = list(reversed(configs))
    idle: list[ProcessPoolExecutor] = []
    busy: dict[Future[list[RunResult] | str], tuple[RunConfig, ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pool = idle.pop() if idle else ProcessPoolExecutor(1, context, _start_worker)
                config = waiting.pop()
                busy[pool.submit(_attempt, config)] = config, pool
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                config, pool = busy.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    idle.append(pool)
                yield config, f"its worker died ({future.exception()})" if future.exception() else future.result()
    finally:
        for process in set(multiprocessing.active_children()) - others if busy else ():
            process.kill()
        for pool in idle + [pool for _, pool in busy.values()]:
            pool.shutdown(cancel_futures=True)


def run_all(
    configs: Sequence[RunConfig], store: RunStore, workers: int | None = None, scheduler: str | None = None
) -> tuple[list[RunResult], list[str]]:
    """The results, in the order of `configs`, and a message for each failure. Stored runs are not repeated."""
    if workers is not None and workers < 1:
        raise InvalidInputError(f"workers must be at least 1, got {workers}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pending, failures = [config for config in configs if store.get(config) is None], []
    print(f"{len(configs)} runs: {len(configs) - len(pending)} already stored, {len(pending)} to do.", flush=True)
    if pending:
        store.folder.mkdir(parents=True, exist_ok=True)
        if scheduler:
            shipments = [(config, pack(_attempt, config, store.key(config))) for config in pending]
            finished = run_on_cluster(shipments, scheduler)
        else:
            finished = _run_locally(pending, workers or cores)
        with progress_bar("runs", len(pending)) as advance, closing(finished):  # type: ignore[type-var]
            for config, outcome in finished:
                if isinstance(outcome, str):
                    failures.append(f"{config}: {outcome}")
                    print(f"failed: {failures[-1]}", flush=True)
                else:
                    store.put(config, outcome)
                advance(1)
    return [result for config in configs for result in store.get(config) or ()], failures
