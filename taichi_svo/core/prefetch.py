"""Let two host stages run side by side. NumPy releases the interpreter lock while it works."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_WORTH_A_THREAD_SECONDS = 0.005


def prefetched(items: Iterable[T]) -> Iterator[T]:
    """The same items, none of them None. Each is made on another thread during the one before."""
    iterator, started = iter(items), time.perf_counter()
    item = next(iterator, None)
    if item is not None and time.perf_counter() - started < _WORTH_A_THREAD_SECONDS:
        yield item
        item = next(iterator, None)  # of a small input, there is no second
    with ThreadPoolExecutor(1) as thread:
        while item is not None:
            coming = thread.submit(next, iterator, None)
            yield item
            item = coming.result()
