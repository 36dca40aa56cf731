"""Plans that depend on a sampling pattern, made once and shared between frames."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class PlanCache(Generic[T]):
    """The plans for the few most recent masks or trajectories.

    It pickles empty: a cluster worker makes its own plans, which may be large or unpicklable.
    """

    def __init__(self, capacity: int = 2) -> None:
        self._capacity = capacity
        self._entries: list[tuple[np.ndarray, T]] = []
        self._lock = threading.Lock()

    def get(self, pattern: np.ndarray, make: Callable[[], T]) -> T:
        with self._lock:
            for index, (known, plan) in enumerate(self._entries):
                if np.array_equal(known, pattern):
                    self._entries.append(self._entries.pop(index))
                    return plan
            del self._entries[: max(0, len(self._entries) + 1 - self._capacity)]
            plan = make()
            self._entries.append((pattern.copy(), plan))
            return plan

    def __reduce__(self) -> tuple[Any, ...]:
        return PlanCache, (self._capacity,)
