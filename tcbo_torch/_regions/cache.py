"""Keep what was built for the last few graphs."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

_Built = TypeVar("_Built")


class Recent:
    """The `kept` values that were asked for last. Threads may share it."""

    def __init__(self, kept: int) -> None:
        self._kept = kept
        self._values: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any, build: Callable[[], _Built]) -> _Built:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        built = build()
        with self._lock:
            self._values[key] = built
            while len(self._values) > self._kept:
                self._values.popitem(last=False)
        return built

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
