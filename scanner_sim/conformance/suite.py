"""Runs the cases against a server, and judges what comes back."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from protocol.data import TURNED
from protocol.errors import InputError, printable
from scanner_sim.conformance.cases import PLAIN, Case
from scanner_sim.conformance.diagnosis import UPRIGHT, Finding, diagnose, image_error
from scanner_sim.conformance.exchange import Exchange, ReceivedSlice
from scanner_sim.conformance.geometry import misplacement, unstated
from scanner_sim.run.accuracy import is_upright, turned
from scanner_sim.run.faults import Faults
from scanner_sim.run.runner import RunOptions

_OTHER_OBJECT = 2  # the same fault, such as a blur, can give this many times the error on another object


@dataclass(frozen=True, eq=False)
class Verdict:
    case: Case
    finding: Finding | None  # None: it passed
    images: Sequence[np.ndarray] = ()  # (y, x) each, as they were judged
    error: float | None = None  # the worst image's, by `image_error`
    note: str = ""
    texts: Sequence[str] = ()  # what the server said
    seconds: float = 0.0
    hint: str = ""  # what to do about a failure

    @property
    def explanation(self) -> str:
        """What was seen and, after a failure, what to do about it."""
        return ". ".join(filter(None, [self.finding.detail, self.hint])) if self.finding else self.note


class Suite:
    def __init__(self, options: RunOptions, max_latency_s: float) -> None:
        for name, seconds in ("--timeout", options.timeout_s), ("--max-latency", max_latency_s):
            if not 0 < seconds < np.inf:
                raise InputError(f"{name} is {seconds:g} s; it must be a time above 0")
        self._options, self._max_latency_s = options, max_latency_s
        self._over_zeromq = (options.server or "").strip().lower().startswith("tcp")
        self._orientation = UPRIGHT  # a flip that the first case has reported, so that the others need not

    def run(self, cases: Sequence[Case]) -> Iterator[Verdict]:
        """Raises InputError if the address cannot be used, or the server refuses the algorithm or a parameter."""
        probe = Exchange(PLAIN.source, self._options)
        # A ZeroMQ server has accepted the request before any readout is sent, so a later refusal is of the data.
        if isinstance(probe.error, InputError) and (probe.unresponsive or not self._over_zeromq):
            raise probe.error
        plain = self._judge(PLAIN, probe)
        for case in cases:
            if probe.unresponsive:
                finding = Finding("no image", f"not run, since a plain scan failed: {printable(str(probe.error))}")
                yield Verdict(case, finding, texts=probe.texts)
                continue
            started_at = time.monotonic()
            exchange = self._scan(case)
            verdict = _attributed(self._judge(case, exchange), plain)
            yield replace(verdict, texts=exchange.texts, seconds=time.monotonic() - started_at)
            if case is PLAIN and verdict.finding:
                self._orientation = verdict.finding.orientation
                plain = self._judge(PLAIN, exchange)
            # A server that is gone for good is waited for once more, not once for every case.
            if exchange.unresponsive and case is not cases[-1]:
                probe = Exchange(PLAIN.source, self._options)

    def _scan(self, case: Case) -> Exchange:
        options = replace(self._options, pace="real" if case.timed else "max")
        if case.interrupted:
            halfway = Faults.model_validate({"disconnect": (case.source.readout_count or 0) // 2})
            dropped = Exchange(case.source, replace(options, faults=halfway))
            # MRD cannot resume, so losing the dropped scan is no failure there.
            if self._over_zeromq and self._judge(case, dropped).finding:
                return dropped
        return Exchange(case.source, options)

    def _judge(self, case: Case, exchange: Exchange) -> Verdict:
        slices = exchange.slices(len(case.truth))
        images = [each.pixels for each in slices]
        if finding := _delivery_problem(exchange, len(images), len(case.truth)):
            return Verdict(case, finding, images[: len(case.truth)])
        # Images may be turned as Siemens' own are, if they say so.
        is_turned = _is_turned(slices[0], case.truth[0])
        upright = [self._orientation.undo(turned(image) if is_turned else image) for image in images]
        error = max(map(image_error, upright, case.truth))
        verdict = Verdict(case, _image_problem(case, upright), upright, error if np.isfinite(error) else None)
        notes = [] if self._orientation == UPRIGHT else [f"right, apart from the fault that {PLAIN.name} reports"]
        if case.placed and not verdict.finding:
            image, space = slices[0].image, case.source.header.encoding.recon
            verdict = replace(verdict, finding=misplacement(image, space, is_turned))
            notes += [f"the image states no {' or '.join(lacking)}"] if (lacking := unstated(image)) else []
        if case.timed and not verdict.finding:
            waits_s = [each.received_at - sent for each, sent in zip(slices, exchange.frames_sent_at, strict=True)]
            latency_s = float(np.median(waits_s))
            notes.insert(0, f"{latency_s * 1e3:.1f} ms from a frame's last line to its image (median)")
            if latency_s > self._max_latency_s:
                limit = f"--max-latency is {self._max_latency_s:g} s"
                return replace(verdict, finding=Finding("late", f"{notes[0]}; {limit}"))
        return replace(verdict, note="; ".join(notes))


def _is_turned(received: ReceivedSlice, truth: np.ndarray) -> bool:
    pixels = received.pixels
    return TURNED in received.image.meta and not (pixels.shape == truth.shape and is_upright(pixels, truth))


def _attributed(verdict: Verdict, plain: Verdict) -> Verdict:
    """A failure has its case's own cause and hint only where it is worse than the plain scan's."""
    case, finding = verdict.case, verdict.finding
    if finding is None:
        return verdict
    if case is PLAIN:
        return replace(verdict, hint=PLAIN.hint * (finding.cause in ("flipped", "transposed", "shifted")))
    if plain.finding is None:
        return replace(verdict, hint=case.hint)
    if verdict.error is None or plain.error is None or verdict.error <= case.tolerance:
        return replace(verdict, hint=case.hint * (finding.cause != plain.finding.cause))
    same_object = all(image_error(truth, PLAIN.truth[0]) <= PLAIN.tolerance for truth in case.truth)
    if verdict.error > plain.error * (1 if same_object else _OTHER_OBJECT) + case.tolerance:
        return replace(verdict, hint=case.hint)
    return replace(
        verdict, finding=replace(plain.finding, detail=f"as in the plain scan, where {plain.finding.detail}")
    )


def _delivery_problem(exchange: Exchange, count: int, expected: int) -> Finding | None:
    if exchange.error:
        return Finding("unfinished" if count else "no image", printable(str(exchange.error)).rstrip("."))
    if not count:
        return Finding("no image", "the server sent only phase images")
    if count != expected:
        return Finding("wrong count", f"the number of images is {count} in place of {expected}")
    return None


def _image_problem(case: Case, images: list[np.ndarray]) -> Finding | None:
    for index, (image, truth) in enumerate(zip(images, case.truth, strict=True)):
        if finding := diagnose(image, truth, case.tolerance, case.usual_cause):
            for other, candidate in enumerate(case.truth):
                if image_error(image, candidate) <= case.tolerance:
                    return Finding("wrong order", f"the image in the place of slice {index} shows slice {other}")
            return finding
    return None
