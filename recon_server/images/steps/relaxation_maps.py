"""`t2-map` and `t1-map`: a relaxation time for each pixel, from its magnitudes."""

from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from protocol.data import Image
from protocol.errors import InputError
from protocol.support.options import Options
from recon_server.images.steps.contrasts import by_echo_time, magnitude_series, stated, threshold_field, tissue
from recon_server.images.steps.interface import ImageStep
from recon_server.numerics.relaxation import Curves, fit_curves, noise_floor

_LONGEST_S = 10.0
_SHORTEST_T1_S = 0.01
_FREE_INVERSION = 4  # so many times also fit how well the pulse inverted; fewer would leave each one's sign open


class RelaxationParameters(Options):
    threshold: float = threshold_field(0.05)
    noise_floor: float | None = Field(
        None, ge=0, description="The mean magnitude of noise alone; by default measured in the background"
    )
    unit: Literal["s", "ms"] = Field("s", description="The map's unit")


class T2Parameters(RelaxationParameters):
    skip_echoes: int = Field(
        0,
        ge=0,
        le=64,
        description="Leave out the first echoes, which in a spin-echo train lack stimulated ones",
    )


class T1Parameters(RelaxationParameters):
    look_locker: bool = Field(False, description="Correct for readouts that go on during the recovery, as in MOLLI")


def _add_t2_map(images: list[Image], parameters: T2Parameters) -> list[Image]:
    ordered, times_s = by_echo_time("t2-map", images, fewest=2 + parameters.skip_echoes)
    ordered, times_s = ordered[parameters.skip_echoes :], times_s[parameters.skip_echoes :]
    curves, shortest_s = partial(_decay, times_s - times_s[0]), min((times_s[1] - times_s[0]) / 5, _LONGEST_S / 10)
    inside, t2_s, _ = _fitted("t2-map", ordered, curves, shortest_s, parameters)
    return [*images, _map("t2-map", ordered[0], inside, t2_s, parameters)]


def _add_t1_map(images: list[Image], parameters: T1Parameters) -> list[Image]:
    times_ms, flips_deg, trs_ms = (stated(images, name) for name in ("InversionTime", "FlipAngle", "RepetitionTime"))
    trs_s = None if trs_ms is None or not (trs_ms > 0).all() else trs_ms / 1e3
    if times_ms is not None and np.ptp(times_ms):
        if (count := len(set(times_ms))) < (fewest := _FREE_INVERSION if parameters.look_locker else 3):
            raise InputError(f"t1-map needs {fewest} or more different inversion times, and the scan has {count}")
        order, free = np.argsort(times_ms), count >= _FREE_INVERSION
        times_s, ordered = times_ms[order] / 1e3, [images[index] for index in order]
        curves = partial(_recovery, times_s) if free else partial(_ideal_recovery, times_s, trs_s)
        inside, t1_s, amplitudes = _fitted("t1-map", ordered, curves, _SHORTEST_T1_S, parameters, crosses_zero=True)
        if parameters.look_locker:  # Deichmann and Haase, JMR 96:608, 1992
            t1_s *= np.abs(amplitudes[:, 1]) / np.maximum(np.abs(amplitudes[:, 0]), np.finfo(np.float32).tiny) - 1
    elif flips_deg is not None and np.ptp(flips_deg):
        if trs_s is None:
            raise InputError("t1-map needs the TR beside the flip angles, from the header or from RepetitionTime")
        curves = partial(_steady_state, np.radians(flips_deg), trs_s)
        inside, t1_s, _ = _fitted("t1-map", images, curves, _SHORTEST_T1_S, parameters)
    else:
        raise InputError(
            "t1-map needs contrasts that differ in their inversion time or flip angle, from the header's TI or "
            f"flipAngle_deg, or from InversionTime or FlipAngle; the scan has {len(images)}, with no such difference",
            "algorithm",
        )
    return [*images, _map("t1-map", images[0], inside, t1_s, parameters)]


def _decay(times_s: np.ndarray, t2_s: np.ndarray) -> np.ndarray:
    return np.exp(-times_s / t2_s)[..., None]


def _recovery(times_s: np.ndarray, t1_s: np.ndarray) -> np.ndarray:
    """a + b exp(−TI / T1), which holds for any inversion and any fixed TR (Barral et al., MRM 64:1057, 2010)."""
    return np.stack(np.broadcast_arrays(1.0, np.exp(-times_s / t1_s)), axis=-1)


def _ideal_recovery(times_s: np.ndarray, trs_s: np.ndarray | None, t1_s: np.ndarray) -> np.ndarray:
    # A TR below the inversion times is that of the readouts, and not of the inversions.
    unrecovered = np.exp(-trs_s.min() / t1_s) if trs_s is not None and trs_s.min() > times_s[-1] else 0
    return (1 - 2 * np.exp(-times_s / t1_s) + unrecovered)[..., None]


def _steady_state(flips_rad: np.ndarray, trs_s: np.ndarray, t1_s: np.ndarray) -> np.ndarray:
    """Of a spoiled gradient echo."""
    left = np.exp(-trs_s / t1_s)
    return (np.sin(flips_rad) * (1 - left) / (1 - np.cos(flips_rad) * left))[..., None]


def _fitted(
    name: str,
    images: list[Image],
    curves: Curves,
    shortest_s: float,
    parameters: RelaxationParameters,
    crosses_zero: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mask, and the time constant and the amplitudes of each pixel in it."""
    magnitudes = magnitude_series(name, images)
    floor = noise_floor(magnitudes) if parameters.noise_floor is None else parameters.noise_floor
    inside = tissue(magnitudes, parameters.threshold, floor)
    return inside, *fit_curves(magnitudes[:, inside].T, curves, (shortest_s, _LONGEST_S), floor, crosses_zero)


def _map(name: str, like: Image, inside: np.ndarray, times_s: np.ndarray, parameters: RelaxationParameters) -> Image:
    values = np.zeros(inside.shape, np.float32)
    values[inside] = np.clip(times_s, 0, _LONGEST_S) * (1e3 if parameters.unit == "ms" else 1)
    return like.with_pixels(values, series=name, Units=parameters.unit)


T2_MAP = ImageStep(
    "t2-map",
    "Adds T2 from two or more spin echoes, or T2* from gradient echoes",
    _add_t2_map,
    T2Parameters,
    group="echoes",
)
T1_MAP = ImageStep(
    "t1-map", "Adds T1, from several inversion times or flip angles", _add_t1_map, T1Parameters, group="echoes"
)
