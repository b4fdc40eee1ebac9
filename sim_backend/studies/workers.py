"""Spread batches of work over this machine's cores, or over a Dask cluster."""

import logging
import os
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from functools import cache
from typing import Any, TypeVar

from hw_configs import ConfigError

Job = TypeVar("Job")
Answer = TypeVar("Answer")

_CONNECT_S = 5
_FIRST_WORKER_S = 30


def on_cores(
    work: Callable[[Job], Answer], jobs: Sequence[Job], workers: int | None
) -> Generator[Answer, None, None]:
    """Yield the answers as they finish, from `workers` processes or one for each core."""
    import joblib

    count = min(workers or joblib.cpu_count(), len(jobs))
    if count <= 1:
        yield from map(work, jobs)
        return
    parallel = joblib.Parallel(
        count, return_as="generator_unordered", batch_size=1, max_nbytes=None
    )
    yield from parallel(joblib.delayed(_as_child)(os.getpid(), work, job) for job in jobs)


def on_cluster(
    work: Callable[[Job], Answer], jobs: Sequence[Job], address: str
) -> Generator[Answer, None, None]:
    """Yield the answers as they finish, from the workers of the Dask scheduler at `address`."""
    try:
        import distributed
    except ImportError:
        raise ConfigError("--scheduler needs Dask: pip install 'mimo-reader[cluster]'.") from None
    # Dask logs tracebacks when it loses a scheduler; the errors below say what matters.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        # A client that is given a malformed address takes long to give up, and one that is given
        # none starts a cluster of its own.
        host, port = distributed.comm.get_address_host_port(address, strict=False)
        if not (host and 0 < port < 2**16):
            raise ValueError("it needs a host and a port")
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ConfigError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give its address as tcp://HOST:PORT."
        ) from None
    with client:
        try:
            _await_workers(client, address)
            futures = client.map(work, jobs, pure=False)
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except (OSError, ImportError, CancelledError, distributed.KilledWorker) as error:
            reason = getattr(error, "reason", None) or error
            raise ConfigError(
                f"The cluster at {address} failed ({reason}). Check that it is up and that every "
                "machine has this version of mimo-reader, then run the command again."
            ) from None


def _await_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except TimeoutError:
        raise ConfigError(
            f"The scheduler has no workers. Start some with `dask worker {address}`."
        ) from None


def _as_child(parent: int, work: Callable[[Job], Answer], job: Job) -> Answer:
    if os.getpid() != parent:
        _exit_with(parent)
    return work(job)


@cache
def _exit_with(parent: int) -> None:
    """End this worker when its parent is killed; joblib would leave it waiting for minutes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
