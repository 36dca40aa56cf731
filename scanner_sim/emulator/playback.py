"""One run of a sequence. Between frames it obeys feedback: it moves the slices, repeats shots, or stops."""

from bisect import bisect_right
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.feedback import CounterRanges, Feedback
from protocol.messages import Notice
from protocol.support.blas import single_threaded_blas
from scanner_sim.emulator.frame_ends import with_frame_ends
from scanner_sim.emulator.subject import Course, FrameSignal, Subject
from scanner_sim.sequences.interface import SAME_SHOT_S, ReadoutGroup, Sequence
from scanner_sim.sequences.settings import EmulatorSettings
from scanner_sim.signal.motion import Placement
from scanner_sim.signal.noise import Noise
from scanner_sim.signal.sampling import Plane, Sampling
from scanner_sim.source import Block, Item
from scanner_sim.steering import Pause, ReceivedFeedback, Steering

_NOTABLE_STATE = 2e-3  # of the equilibrium magnetisation: dropping a stronger state is reported
_BORE_RADIUS_M, _BORE_HALF_LENGTH_M = 0.35, 0.5
_MOST_REPEATS = 100  # of one shot: several breaths at the rate of real-time frames
_KEPT_BYTES = 256 * limits.MIB


class _Change(NamedTuple):
    time_stamp: int  # this and the next are of the first readout on the new course
    scan_counter: int
    course: Course


@dataclass
class _Acquired:
    """A group, kept so that its shots can be acquired again."""

    planned: ReadoutGroup
    first: int  # its first `scan_counter` by the plan
    signal: FrameSignal
    readouts: Readouts  # the latest of each
    repeats: np.ndarray
    following_s: float  # by the plan, when the next group is excited


class Playback:
    """The sequence's clock starts `lead_s` after the scanner's, once `lead_readouts` have been sent."""

    def __init__(
        self,
        sequence: Sequence,
        subject: Subject,
        noise: Noise,
        settings: EmulatorSettings,
        steering: Steering,
        lead_s: float,
        lead_readouts: int,
    ) -> None:
        self._sequence, self._subject, self._noise, self._settings = sequence, subject, noise, settings
        self._steering, self._lead_s, self._counter = steering, lead_s, lead_readouts
        self._course, self._changes = Course(), [_Change(0, 0, Course())]
        self._kept: deque[_Acquired] = deque()
        self._kept_bytes = 0
        self._planes: set[Plane] = set()
        self._shots_s: list[np.ndarray] = []
        self._stopped = self._repeats_end = False
        self._repeat_noise = np.random.default_rng([settings.seed, 0, 1])

    def course_at(self, field: str, value: int) -> Course:
        """Of the readout with this `time_stamp` or `scan_counter`."""
        return self._changes[bisect_right(self._changes, value, key=attrgetter(field)) - 1].course

    def motion(self) -> np.ndarray | None:
        """For each shot so far, a row as the setting `motion` takes them."""
        if not (self._subject.motion and self._shots_s):
            return None
        times_s = np.sort(np.concatenate(self._shots_s))
        times_s = times_s[np.diff(times_s, prepend=-np.inf) > SAME_SHOT_S]
        return np.column_stack([times_s, self._subject.motion(times_s)])

    def items(self, random: np.random.Generator) -> Iterator[Item]:
        spins, signals = self._subject.spins(), dict[Sampling, FrameSignal]()
        first, undisturbed, between_frames = self._counter, True, False
        for group, ends_frames in with_frame_ends(self._sequence.readout_groups(), self._steering.shots_per_frame):
            if self._kept:
                self._kept[-1].following_s = float(group.excited_s[0])
            with single_threaded_blas:
                signal = signals.get(group.sampling) or FrameSignal(self._subject, group, spins)
                noise = self._noise_for(group, random)
            simulated, course = lru_cache(1)(partial(_simulated, group, signal)), self._course
            # Simulating ahead of the answer is wasted where every frame is steered.
            if undisturbed:
                simulated(course)
            while between_frames:
                yield from self._obey(last=False)
                if self._stopped:
                    return
                simulated(self._course)
                undisturbed, between_frames = self._course == course, self._steering.early
            played, data = simulated(self._course)
            readouts = self._readouts(played, data, noise)
            readouts.headers["scan_counter"] = self._numbered(readouts.headers, first, self._course)
            self._keep(_Acquired(group, first, signal, readouts, np.zeros(len(readouts), int), self._after_s(group)))
            yield Block(readouts, played.end_s + self._lead_s, self._dropped_states_note(spins.dropped))
            signals[group.sampling], first = signal, first + len(readouts)
            if group.ends_sampling:
                signals.pop(group.sampling).forget()
            between_frames = ends_frames
        yield from self._obey(last=True)

    def _noise_for(self, group: ReadoutGroup, random: np.random.Generator) -> np.ndarray | None:
        shape = len(group.headers), self._settings.coils, group.sampling.k_per_m.shape[1]
        dwell_s = float(group.headers["sample_time_us"][0]) * 1e-6
        return self._noise.samples(shape, dwell_s, random) if self._noise.level else None

    def _readouts(
        self, played: ReadoutGroup, data: np.ndarray, noise: np.ndarray | None, rows: slice | np.ndarray = np.s_[:]
    ) -> Readouts:
        if self._subject.motion:
            self._shots_s.append(played.excited_s[rows])
        data = data if noise is None else np.add(noise, data, out=noise)
        return Readouts(played.stamped_headers(self._lead_s), data, played.trajectory, played.gradients)

    def _numbered(self, headers: np.ndarray, planned: int, course: Course) -> np.ndarray:
        """The `scan_counter` of the next readouts. Their course is noted, for the truth."""
        if (course := course._replace(added=self._counter - planned)) != self._changes[-1].course:
            stamp = max(int(headers["acquisition_time_stamp"][0]), self._changes[-1].time_stamp)
            self._changes.append(_Change(stamp, self._counter, course))
        self._counter += len(headers)
        return np.arange(self._counter - len(headers), self._counter)

    def _after_s(self, group: ReadoutGroup) -> float:
        """When a further shot could be excited, until the sequence says so itself."""
        excited_s, header = group.excited_s, self._sequence.header
        gaps_s = np.diff(excited_s)
        steps_s = [(header.tr_s or 0) / header.encoding.count("slice"), *gaps_s[gaps_s > SAME_SHOT_S]]
        return max(float(group.end_s[-1]), float(excited_s[-1] + steps_s[-1]))

    def _keep(self, acquired: _Acquired) -> None:
        self._planes.add(acquired.planned.plane)
        self._kept.append(acquired)
        self._kept_bytes += acquired.readouts.nbytes
        while len(self._kept) > 1 and self._kept_bytes > _KEPT_BYTES * self._steering.expected:
            self._kept_bytes -= self._kept.popleft().readouts.nbytes

    def _obey(self, last: bool) -> Iterator[Item]:
        """Before the next frame, or after the last. Repeats get their answers too."""
        planned_s = self._kept[-1].following_s
        while True:
            start_s = self._on_trigger(planned_s, planned_s + self._course.delay_s)
            if self._steering.expected:
                yield Pause(None if last else start_s + self._lead_s)
            due = self._steering.take()
            again = yield from self._accept(due)
            self._stopped |= any(each.feedback.stop for each in due)
            if self._stopped:
                again = []
            if again:
                kept, rows = self._holding(again[0].feedback.frame.rejected)[0]
                idle_s = max(each.received_s for each in again) if last else 0.0
                start_s = self._on_trigger(float(kept.planned.excited_s[rows][0]), max(start_s, idle_s))
            for each in due:
                each.received_s, feedback = min(each.received_s, start_s), each.feedback
                moved = feedback.moves and not self._stopped and (again or not last)
                if feedback.stop or (not each.refused and (moved or each in again)):
                    each.effect_s = start_s
            if again:
                start_s = yield from self._repeat([each.feedback for each in again], start_s)
            self._course = self._course._replace(delay_s=round(start_s - planned_s, 9))
            if not again:
                return

    def _on_trigger(self, planned_s: float, ready_s: float) -> float:
        """A triggered shot that is late waits for its place in the next heartbeat."""
        if not self._sequence.triggered or ready_s == planned_s:
            return ready_s
        heart = self._settings.physiology
        since_s = planned_s - float(heart.beats.at(np.array([planned_s])).start_s[0])
        return heart.next_r_wave_s(ready_s - since_s) + since_s

    def _accept(self, due: list[ReceivedFeedback]) -> Generator[Item, None, list[ReceivedFeedback]]:
        """Moves the slices, and returns those that ask for a repeat. Of a refused one, only `stop` counts."""
        again = []
        for each in due:
            feedback, now = each.feedback, self._course.slices
            slices = Placement(feedback.shift_m or now.shift_m, feedback.rotation_deg or now.rotation_deg)
            if reason := self._fault_of_move(slices) or self._fault_of_repeat(feedback):
                each.refused = reason
                yield Notice(f"feedback was refused, since {reason}")
                continue
            self._course = self._course._replace(slices=slices)
            again += [each] if feedback.repeat and self._holding(feedback.frame.rejected) else []
        return again

    def _fault_of_move(self, slices: Placement) -> str | None:
        if not np.isfinite([*slices.shift_m, *slices.rotation_deg]).all():
            return "its shift or rotation is not finite"
        if any(_out_of_bore(slices.moved(plane)) > max(1, _out_of_bore(plane)) for plane in self._planes):
            return "it moves a slice out of the bore; its shift is in metres"
        return None

    def _fault_of_repeat(self, feedback: Feedback) -> str | None:
        if not feedback.repeat:
            return None
        rejected = feedback.frame.rejected
        self._repeats_end |= any(kept.repeats[rows].max() >= _MOST_REPEATS for kept, rows in self._holding(rejected))
        if self._repeats_end:
            return f"it asks for repeats without end: one shot has been acquired again {_MOST_REPEATS} times"
        if not rejected or min(rejected)[0] < self._kept[0].first:
            return "it asks for readouts again that the scanner no longer holds, or names none"
        return None

    def _holding(self, counters: CounterRanges) -> list[tuple[_Acquired, np.ndarray]]:
        """The groups with any of these readouts, each with a flag for its rows that share a shot with one."""
        found, lowest = [], min(counters, default=(self._counter,))[0]
        for kept in self._kept:
            if (own := kept.readouts.headers["scan_counter"]).max() >= lowest:
                named = np.any([(start <= own) & (own < stop) for start, stop in counters], axis=0)
                shots = _shot_numbers(kept.planned.excited_s)
                found += [(kept, np.isin(shots, shots[named]))] if named.any() else []
        return found

    def _repeat(self, wanted: list[Feedback], start_s: float) -> Generator[Item, None, float]:
        """The frames are sent whole, with new readouts for the rejected shots. Returns when the scanner is free."""
        frames = self._holding(tuple(part for each in wanted for part in each.frame.readouts + each.frame.rejected))
        rejected = {id(kept): rows for kept, rows in self._holding(tuple(r for f in wanted for r in f.frame.rejected))}
        anew = [rejected.get(id(kept), np.zeros_like(rows)) for kept, rows in frames]
        # Each shot takes as long as it did by the plan, with the dead time after it.
        excited_s = np.concatenate([kept.planned.excited_s for kept, _ in frames])
        shots = _shot_numbers(excited_s)
        planned_s = excited_s[np.unique(shots, return_index=True)[1]]
        lengths_s = np.diff(planned_s, append=max(frames[-1][0].following_s, *frames[-1][0].planned.end_s[-1:]))
        lengths_s *= np.isin(range(len(planned_s)), shots[np.concatenate(anew)])
        delays_s = (start_s + np.cumsum(lengths_s) - lengths_s - planned_s)[shots]
        clock_s = start_s
        for (kept, rows), new in zip(frames, anew, strict=True):
            own_s, delays_s = np.split(delays_s, [len(rows)])
            played = kept.planned.steered(self._course.slices, own_s)
            if new.any():
                self._acquire_again(kept, played, new)
            first, headers = int(rows.argmax()), kept.readouts.headers.copy()
            course = Course(self._course.slices, float(own_s[first]))
            headers["scan_counter"][rows] = self._numbered(headers[rows], kept.first + first, course)
            kept.readouts = replace(kept.readouts, headers=headers)
            end_s = np.maximum.accumulate(np.where(new, played.end_s, clock_s)[rows])
            yield Block(kept.readouts[np.flatnonzero(rows)], end_s + self._lead_s)
            clock_s = float(end_s[-1])
        return start_s + float(lengths_s.sum())

    def _acquire_again(self, kept: _Acquired, played: ReadoutGroup, rows: np.ndarray) -> None:
        """With the magnetisation that the shots had the first time."""
        with single_threaded_blas:
            data = kept.signal(played, self._course.slices)
            new = self._readouts(played, data, self._noise_for(played, self._repeat_noise), rows)
        old = kept.readouts
        headers, data = np.where(rows, new.headers, old.headers), np.where(rows[:, None, None], new.data, old.data)
        kept.readouts, kept.repeats = replace(old, headers=headers, data=data), kept.repeats + rows
        kept.signal.forget()

    def _dropped_states_note(self, dropped: float) -> str | None:
        if dropped < _NOTABLE_STATE:
            return None
        return (
            f"the phase graph dropped states of over {_NOTABLE_STATE:.1%} of the equilibrium "
            f"to keep states={self._settings.states}"
        )


def _simulated(group: ReadoutGroup, signal: FrameSignal, course: Course) -> tuple[ReadoutGroup, np.ndarray]:
    played = group.steered(course.slices, course.delay_s)
    with single_threaded_blas:
        return played, signal(played, course.slices)


def _shot_numbers(excited_s: np.ndarray) -> np.ndarray:
    """Readouts after one excitation get one number, which counts in time."""
    order = np.argsort(excited_s, kind="stable")
    numbers = np.empty(len(order), int)
    numbers[order] = np.cumsum(np.diff(excited_s[order], prepend=excited_s[order[0]]) > SAME_SHOT_S)
    return numbers


def _out_of_bore(plane: Plane) -> float:
    """Above 1 if its centre is outside."""
    left, back, up = plane.centre_m
    return max(float(np.hypot(left, back)) / _BORE_RADIUS_M, abs(up) / _BORE_HALF_LENGTH_M)
