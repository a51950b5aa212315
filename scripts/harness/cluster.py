"""Handing runs to the workers of a Dask cluster.

Dask blames a worker's death on every task that waits there, and tries the culprit on other workers. So the runs wait
here, and each worker holds one at a time.
"""

import asyncio
import logging
import pickle
import sys
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from tddp_gym.errors import InvalidInputError, MissingExtraError, TddpError

from .runs import RunConfig, RunResult
from .shipment import UnfitWorkerError, build

Finished = Iterator[tuple[RunConfig, list[RunResult] | str]]

_POLL_SECONDS, _REMINDER_SECONDS = 0.2, 60.0
_RESUME = "The finished runs are stored, and the same command resumes."


class ClusterError(TddpError):
    """The cluster cannot do the remaining runs."""


@dataclass
class _Run:
    config: RunConfig
    shipment: bytes
    deaths: int = 0
    # An adaptive cluster grows by the tasks that wait at the scheduler, so each run leaves one there.
    placeholder: Any = None


def _seconds(setting: str, default: str) -> float:
    import dask.config
    import dask.utils

    return float(dask.utils.parse_timedelta(dask.config.get(f"tddp.{setting}", default)))


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _Dispatcher:
    def __init__(self, client: Any, address: str, runs: Sequence[_Run]) -> None:
        self.client, self.address = client, address
        self.waiting: deque[_Run] = deque()
        self.busy: dict[str, tuple[_Run, Any]] = {}
        self.unfit: dict[str, str] = {}
        self.has_run = False
        self.timeout, self.patience = _seconds("scheduler-timeout", "30s"), _seconds("worker-timeout", "60s")
        self.last_worker_seen, self.next_reminder = time.monotonic(), 0.0
        for run in runs:
            self.enqueue(run)

    def submit(self, *call: Any, **restrictions: Any) -> Any:
        # With one prefix, the scheduler expects a placeholder to take as long as the runs did.
        return self.client.submit(*call, key=f"tddp-{uuid.uuid4().hex}", **restrictions)

    def enqueue(self, run: _Run) -> None:
        run.placeholder = self.submit(int, resources={"tddp-placeholder": 1})
        self.waiting.append(run)

    def finished(self) -> Finished:
        while self.waiting or self.busy:
            present = self.client.nthreads(callback_timeout=self.timeout)
            for worker in [name for name, (_, future) in self.busy.items() if future.done() or name not in present]:
                run, future = self.busy.pop(worker)
                if (outcome := self.settle(worker, run, future)) is not None:
                    yield run.config, outcome
            usable = [worker for worker in present if worker not in self.unfit]
            for worker in usable:
                if self.waiting and worker not in self.busy:
                    run = self.waiting.popleft()
                    self.busy[worker] = run, self.submit(pickle.loads, run.shipment, workers=[worker])
                    run.placeholder.release()
            if usable:
                self.last_worker_seen, self.next_reminder = time.monotonic(), 0.0
            elif self.waiting:
                yield from self.do_without_workers(list(present))
            time.sleep(_POLL_SECONDS)

    def settle(self, worker: str, run: _Run, future: Any) -> list[RunResult] | str | None:
        """The outcome of a run that has ended or lost its worker; None if the run waits again."""
        from distributed import KilledWorker

        error: BaseException | None = None
        with suppress(asyncio.TimeoutError, CancelledError):
            if future.status == "finished":
                outcome, self.has_run = future.result(self.timeout), True
                return pickle.loads(outcome)
            error = future.exception(self.timeout) if future.status == "error" else None
        future.cancel()
        if cause := _unfitness(error):
            self.unfit[worker] = cause
            _say(f"Not using the worker {worker}: {cause}.")
        elif error is not None and not isinstance(error, KilledWorker):
            return f"{type(error).__name__}: {error}"
        else:
            # The run may be innocent, as when a machine is taken away. Its second try comes after all the others.
            run.deaths, self.has_run = run.deaths + 1, True
            if run.deaths > 1:
                return "its worker died, and so did the next one"
        self.enqueue(run)
        return None

    def do_without_workers(self, unfit: list[str]) -> Finished:
        if unfit and not self.has_run:
            raise ClusterError(
                f"No worker at {self.address} can be used: {self.unfit[unfit[0]]}. Install this command's "
                f"tddp-gym {build()} on the workers, and restart them."
            )
        idle = time.monotonic() - self.last_worker_seen
        if self.has_run and idle > self.patience:
            yield from ((run.config, "its worker died") for run in self.waiting if run.deaths)
            if untried := sum(not run.deaths for run in self.waiting):
                raise ClusterError(
                    f"The cluster has had no usable worker for {self.patience:g} s, with {untried} runs to do. "
                    + _RESUME
                )
            self.waiting.clear()
        elif idle >= self.next_reminder:
            self.next_reminder = idle + _REMINDER_SECONDS
            _say(
                f"Waiting for workers: the scheduler has no workers to use. Start one with `dask worker {self.address} "
                f"--nthreads 1`{f' within {self.patience - idle:.0f} s' * self.has_run}, or stop with Ctrl-C."
            )


def _unfitness(error: BaseException | None) -> str | None:
    """Why no run can succeed on the worker, if the error says so. Errors of the user's code are not of these types."""
    if isinstance(error, ModuleNotFoundError) and error.name == "tddp_scripts":
        return "it has no tddp-gym"
    if isinstance(error, ImportError):
        return f"its tddp-gym is another version or incomplete ({error})"
    return str(error) if isinstance(error, UnfitWorkerError) else None


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each broken connection, which we report in a sentence."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def run_on_cluster(shipments: Sequence[tuple[RunConfig, bytes]], address: str) -> Finished:
    """Each run's result, or its failure as text, as it finishes."""
    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError.naming("cluster", "--scheduler") from None
    with _quiet_dask():
        try:
            client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InvalidInputError(f"No Dask scheduler answers at {address}: {error}") from None
        try:
            yield from _Dispatcher(client, address, [_Run(*shipment) for shipment in shipments]).finished()
        except Exception as error:
            # A client that has lost its scheduler fails in many ways, depending on the moment.
            is_lost = client.status != "running" or isinstance(error, OSError | asyncio.TimeoutError)
            if isinstance(error, TddpError) or not is_lost:
                raise
            raise ClusterError(f"The connection to the Dask scheduler at {address} was lost. {_RESUME}") from None
        finally:
            with suppress(OSError, asyncio.TimeoutError):
                client.close(timeout=2)
