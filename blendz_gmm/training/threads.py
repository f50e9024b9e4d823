"""Running fits, and the blocks of galaxies within a fit, on several cores."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Self, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """Use it in a `with` block; outside one, it runs everything in the calling thread.

    Fits hand their kernel calls to one shared pool, so no more than `workers` run at once.
    Results come back in order, and do not depend on `workers`.
    """

    def __init__(self, workers: int = 1) -> None:
        self.workers = workers
        self._stack = ExitStack()
        self._pools: dict[str, ThreadPoolExecutor] = {}

    def __enter__(self) -> Self:
        self._stack.enter_context(threadpool_limits(1))
        if self.workers > 1:
            self._pools = {level: ThreadPoolExecutor(self.workers) for level in ("blocks", "fits")}
        return self

    def __exit__(self, *_: object) -> None:
        for pool in self._pools.values():  # with no pool for its blocks, an interrupted fit stops at once
            pool.shutdown(cancel_futures=True)
        self._stack.close()

    def fits(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterable[Result]:
        return self._map("fits", function, items)

    def blocks(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterable[Result]:
        return self._map("blocks", function, items)

    def within_fit(self) -> Threads:
        """What a function that `fits` is running may use for fits of its own."""
        inner = Threads()
        inner._pools = {level: pool for level, pool in self._pools.items() if level == "blocks"}
        return inner

    def _map(self, level: str, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterable[Result]:
        return self._pools[level].map(function, items) if level in self._pools else map(function, items)


SERIAL = Threads()
