"""Users' methods that steer the scan, right and wrong."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from recon_server import Estimate, Feedback, Frame, Image


def walk(frame: Frame, step_m=0.004, turn_deg=2.0):
    """Each frame moves the next one further."""
    count = frame.counters["repetition"] + 1
    feedback = Feedback(shift_m=(count * step_m, 0, 0), rotation_deg=(0, 0, count * turn_deg), values={"n": count})
    return Estimate(kspace=frame.kspace), feedback


def enough(image: Image, last=2):
    return image, Feedback(stop=image.header["repetition"] == last)


def second_try(frames: Iterator[Frame], shots="", slice_index=0):
    """Rejects the first attempt at each odd repetition of one slice: all of it, or some shots."""
    tries = Counter()
    for frame in frames:
        tries[repetition := frame.counters["repetition"]] += 1
        if repetition % 2 and tries[repetition] == 1 and frame.counters["slice"] == slice_index:
            yield Feedback(repeat=[int(shot) for shot in shots.split()] or True)
        else:
            yield Estimate(kspace=frame.kspace, maps={"time": frame.readout_times_s})


def lagging_second_try(frames: Iterator[Frame]):
    held, rejected = [], False
    for frame in frames:
        if frame.counters["repetition"] == 1 and not rejected:
            rejected = True
            yield Feedback(repeat=True)
        else:
            held.append(Estimate(kspace=frame.kspace))
        if len(held) > 1:
            yield held.pop(0)
    yield from held


def never_content(frame: Frame):
    return Estimate(kspace=frame.kspace), Feedback(repeat=True)


def astray(image: Image, to="nan"):
    return image, Feedback(shift_m=(float(to), 0, 0))


def wrong_shots(frame: Frame):
    return Feedback(repeat=np.array([len(frame.mask)]))


def for_a_sequence(image: Image):
    return image, Feedback(values={"MyFeedback": b"\1\0\2", "peak": image.data.max()})


def second_image_again(images: Iterator[Image]):
    for count, image in enumerate(images):
        yield Feedback(repeat=True) if count == 1 else (image, Feedback(shift_m=(0.001 * count, 0, 0)))
