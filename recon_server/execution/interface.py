"""The interface that local threads and a cluster both offer to a scan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from recon_server.runtime.workers import Worker

T_co = TypeVar("T_co", covariant=True)
T = TypeVar("T")

ABANDONED = "the scan has ended"


class Job(Protocol[T_co]):
    def done_within(self, seconds: float) -> bool: ...

    def result(self) -> T_co: ...


@dataclass(frozen=True)
class Finished(Generic[T]):
    """A job whose result, or error, is at hand."""

    value: T | BaseException

    def done_within(self, seconds: float) -> bool:
        return True

    def result(self) -> T:
        if isinstance(self.value, BaseException):
            raise self.value
        return self.value


class Executor(Protocol):
    """Runs the jobs of one scan."""

    @property
    def capacity(self) -> int:
        """How many frames must be in flight to keep it busy."""
        ...

    def submit(self, function: Callable[..., T], *arguments: Any) -> Job[T]:
        """Run `function`. An earlier job as an argument is replaced by its result, without fetching that."""
        ...

    def resident(self, kind: type, *arguments: Any) -> Callable[[Any], Job[Any]]:
        """Makes a `kind` that stays where it is, and returns what submits its `push`. Await each before the next."""
        ...

    def own_workers(self, timeout_s: float) -> Callable[[], Worker] | None:
        """If its jobs run on other machines: what a job calls there for the scan's worker process."""
        ...

    def delay(self) -> str | None:
        """What is slowing its jobs down, in words for the client; None if nothing is."""
        ...

    def close(self) -> None:
        """Drop the jobs that wait, and stop those that run at their next checkpoint."""
