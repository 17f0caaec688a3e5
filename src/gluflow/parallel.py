"""Threads that change the speed of a computation but never its result."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Yield `work(item)` in the items' order, holding few results at once."""
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def spans(total: int, most: int, multiple: int = 1) -> list[slice]:
    """Cut `range(total)` into nearly equal slices of about `most` or fewer, starting at multiples."""
    units = -(-total // multiple)
    count = max(1, -(-units // max(1, most // multiple)))
    edges = [min(total, units * index // count * multiple) for index in range(count + 1)]
    return [slice(edges[index], edges[index + 1]) for index in range(count)]
