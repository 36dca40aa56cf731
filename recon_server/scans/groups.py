"""Gathering the frames that an image step takes together, and starting the step the moment they have all come."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from protocol.messages import Notice, Ranges
from protocol.numbering import RangeSet
from recon_server.execution.interface import Finished, Job
from recon_server.images.outcome import Outcome
from recon_server.images.steps.interface import ImageStep


@dataclass(frozen=True)
class Ticket:
    """A pending result: the job that makes its images, and what grouping and resuming need to know of them."""

    job: Job[Outcome]
    number: int  # of their first readout or input image, which identifies them across a resume
    released: Ranges
    queued_at: float
    frames: int = 1
    nbytes: int = 0
    claimed_bytes: int = 0  # of the memory budget, until the job is done
    feeds_image_step: bool = False  # it is awaited all the same, which slows a fast sender
    comes_again: bool = False  # the frame was rejected, so its group waits for the next attempt
    resent: bool = False  # some of their readouts are never released, such as those used for calibration
    counters: Mapping[str, int] = field(default_factory=dict)  # without those that a step has merged
    sizes: Mapping[str, int] | None = None  # how many frames each counter announces; None for input images

    def finished(self, outcome: Outcome) -> "Ticket":
        return replace(self, job=Finished(outcome), comes_again=outcome.comes_again)


class StepQueue:
    """The groups of one step that are still open. `start` gets the jobs of each that is complete."""

    def __init__(self, step: ImageStep, start: Callable[..., Job[Outcome]], notify: Callable[[Notice], None]) -> None:
        self._step, self._start_job, self._notify = step, start, notify
        self._counter = step.counter or ""
        self._open: dict[tuple[int, ...], list[Ticket]] = {}
        self.nbytes = 0

    def add(self, tickets: Iterable[Ticket], final: bool = False) -> Iterator[Ticket]:
        for ticket in tickets:
            key = tuple(value for name, value in ticket.counters.items() if name != self._counter)
            group = self._open.setdefault(key, [])
            group.append(ticket)
            self.nbytes += ticket.nbytes
            count = sum(not each.comes_again for each in group)
            # The limits in a header describe its readouts, so a group of input images ends only with the scan.
            if self._counter not in ticket.counters or (ticket.sizes and count >= ticket.sizes[self._counter]):
                yield self._start(self._open.pop(key))
        for key in list(self._open) if final else []:
            if sizes := self._open[key][0].sizes:
                step, got = self._step, sum(not each.comes_again for each in self._open[key])
                self._notify(Notice(f"{step.name} got {got} of the {sizes[self._counter]} {step.group} of a group"))
            yield self._start(self._open.pop(key))

    def _start(self, group: Sequence[Ticket]) -> Ticket:
        resent, nbytes = any(ticket.resent for ticket in group), sum(ticket.nbytes for ticket in group)
        self.nbytes -= nbytes
        # A resume must bring the whole group or none of it.
        released = () if resent and len(group) > 1 else RangeSet(r for each in group for r in each.released).ranges
        return replace(
            group[-1],
            job=self._start_job(*(ticket.job for ticket in group)),
            number=min(ticket.number for ticket in group),
            released=released,
            frames=sum(ticket.frames for ticket in group),
            nbytes=nbytes,
            comes_again=all(ticket.comes_again for ticket in group),
            resent=resent,
            counters={name: value for name, value in group[0].counters.items() if name != self._counter},
        )
