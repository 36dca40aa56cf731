"""Where readouts come from: the emulator and the file readers both make a Source."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocol.data import Images, Readouts, Waveform
from protocol.header import ScanHeader
from protocol.messages import Notice
from protocol.records import WAVEFORM_HEADER
from scanner_sim.steering import Pause, Steering

Truth = Callable[[np.ndarray], np.ndarray | None]
TruthOfReadouts = Callable[[np.ndarray, int, int], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Block:
    """Readouts with the scanner's clock. They are sent without a copy, so their arrays must not change."""

    readouts: Readouts  # the link numbers them
    end_s: np.ndarray  # (readout,): when each has been acquired, from the start of the scan
    note: str | None = None  # a remark for the user, such as that the phase graph dropped states
    waveforms: tuple[Waveform, ...] = ()  # recorded meanwhile, in order

    def in_order(self) -> Iterator["Block | Waveform"]:
        """As they are sent: each waveform comes before the first readout whose time stamp has reached its own."""
        stamps, start = np.maximum.accumulate(self.readouts.headers["acquisition_time_stamp"]), 0
        for waveform in self.waveforms:
            if (stop := int(np.searchsorted(stamps, waveform.header["time_stamp"]))) > start:
                yield Block(self.readouts[start:stop], self.end_s[start:stop])
                start = stop
            yield waveform
        if start < len(stamps):
            yield Block(self.readouts[start:], self.end_s[start:])


def make_waveform(kind: int, channels: np.ndarray, step_s: float, time_stamp: int, scan_counter: int) -> Waveform:
    """`channels` is (channel, sample), and `scan_counter` that of the readout which follows."""
    header = np.zeros((), WAVEFORM_HEADER)
    header["version"], header["waveform_id"], header["sample_time_us"] = 1, kind, step_s * 1e6
    header["time_stamp"], header["scan_counter"] = time_stamp, scan_counter
    header["channels"], header["number_of_samples"] = channels.shape
    return Waveform(header, channels.astype(np.uint32))


Item = Block | Waveform | Images | Pause | Notice


@dataclass(frozen=True, eq=False)
class Source:
    header: ScanHeader
    blocks: Callable[[], Iterator[Item]]  # every call gives the same data again, unless it is live
    readout_count: int | None = None
    truth: Truth | None = None  # from an image's header to its true magnitude, (y, x) or (z, y, x)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # such as how a file was read
    makes_images: bool = True  # else its readouts can only be saved
    image_count: int = 0  # of a source that holds images in place of readouts
    live: bool = False  # its blocks come from the user's code, which may block for any length of time
    # As `truth`, for a frame that the server cut itself: it also takes the frame's first and last `scan_counter`.
    truth_of_readouts: TruthOfReadouts | None = None
    name: str = "the file reader"  # for messages
    sequence_file: Path | None = None  # the Pulseq file by which raw data are read
    steered: "Callable[[Steering], Source] | None" = None  # makes the source of one run, which obeys feedback
    feedback: bool | None = None  # the setting of that name, if it was given
    motion: Callable[[], np.ndarray | None] = lambda: None  # the subject's true motion so far
    lead_s: float = 0.0  # by which the blocks' clock is ahead of the sequence's

    def batches(self) -> Iterator[Readouts]:
        """The readouts alone, without their clock or the waveforms."""
        return (block.readouts for block in self.blocks() if isinstance(block, Block))
