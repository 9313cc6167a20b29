"""Threads: compiled work on every core that the process may use, and calls that may hang."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from fedsitl.errors import ConfigError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_CGROUP = Path("/sys/fs/cgroup")
# A container may run for a quota of microseconds in each period. Versions 2 and 1 of Linux's
# control groups give the two numbers in these files, with "max" or -1 for no quota.
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])


def thread_count(threads: int | None = None) -> int:
    """`threads` if given, else FEDSITL_THREADS, else the cores that a container's limit allows."""
    setting = str(threads) if threads is not None else os.environ.get("FEDSITL_THREADS", "")
    if not setting:
        return _cores()
    if not setting.isdecimal() or int(setting) < 1:
        raise ConfigError(f'The number of threads is "{setting}". Set it to 1 or more.')
    return int(setting)


def map_in_order(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int | None = None
) -> Iterator[Outcome]:
    """Like `map`, on threads, with only a few outcomes held at a time."""
    count = thread_count(threads)
    if count == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Outcome]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def detached(work: Callable[[], Outcome]) -> Future[Outcome]:
    """Start a call that cannot be stopped. If it hangs, it holds up no pool and no exit."""
    outcome = Future[Outcome]()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's own threads ignore a container's limit, and their number can change its rounding."""
    with _pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _cores() -> int:
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
            if quota > 0:
                return min(cores, math.ceil(quota / period))
    return cores
