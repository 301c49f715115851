"""A cache that is bounded by the size of what it holds."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable


class SizedCache[Value]:
    """Drops the least recently used entries past `capacity`, but keeps `at_least` of them."""

    def __init__(self, capacity: int, at_least: int) -> None:
        self._capacity, self._at_least = capacity, at_least
        self._entries: OrderedDict[Hashable, tuple[Value, int]] = OrderedDict()
        self._size = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], tuple[Value, int]]) -> Value:
        """`make` gives the value and its size."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        value, size = make()
        with self._lock:
            if key not in self._entries:
                self._entries[key] = value, size
                self._size += size
            while self._size > self._capacity and len(self._entries) > self._at_least:
                self._size -= self._entries.popitem(last=False)[1][1]
        return value
