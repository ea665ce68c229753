"""Things that are dear to make, kept up to a number of bytes."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any


def total_bytes(item: Any) -> int:
    return sum(map(total_bytes, item)) if isinstance(item, list | tuple) else int(getattr(item, "nbytes", 0))


class Cache:
    """The least recently used go first, and the newest always stays."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._held = capacity, 0
        self._items: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def size(self, key: Hashable) -> int:
        return self._items[key][1]

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key in self._items:
            self._items.move_to_end(key)
            return self._items[key][0]
        item = make()
        self._items[key] = item, total_bytes(item) + 1
        self._held += self._items[key][1]
        while self._held > self._capacity and len(self._items) > 1:
            self._held -= self._items.popitem(last=False)[1][1]
        return item
