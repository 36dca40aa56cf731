"""What the pipeline needs of an executor."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

T_co = TypeVar("T_co", covariant=True)
T = TypeVar("T")


class Job(Protocol[T_co]):
    def result(self) -> T_co: ...

    def cancel(self) -> Any: ...


class Executor(Protocol):
    @property
    def capacity(self) -> int:
        """How many frames of one scan are worth having under way."""
        ...

    def submit(self, function: Callable[..., T], *arguments: Any) -> Job[T]:
        """Run `function`. An argument that is an earlier job stands for its result, which stays where it is."""
        ...

    def close(self) -> None: ...
