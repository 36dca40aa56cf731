"""Converts a trajectory from the sender's units, which MRD does not fix, to cycles per pixel of the image."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding, TrajectoryUnits

ROUNDING = 1e-4  # cycles per pixel

# A unit is plausible if, in it, the trajectory spans between these fractions of the matrix's k-space.
_PLAUSIBLE = 0.6, 1.1
_LEAST_NORMALISED = 0.2  # no other unit gives values within ±0.5, so cycles per pixel get a lower bound
_CORNERS = math.sqrt(2)  # if no unit fits that, it may span this much, as the corners of PROPELLER's blades can
_MOST_OVERSHOOT = 1.5  # in a unit that is stated, or on a later frame
_ALIKE = 0.02  # scales that differ by less give the same image
_PARAMETER = "trajectory_units"


def unit_per_m(encoding: Encoding, units: TrajectoryUnits) -> np.ndarray:
    """(kx, ky, kz): one unit of the trajectory in cycles per metre."""
    per_pixel = 1 / _encoded_pixel_m(encoding)
    return {
        "cycles_per_pixel": per_pixel,
        "rad_per_pixel": per_pixel / (2 * math.pi),
        "matrix": 1 / np.array(encoding.recon.fov_m),
        "per_m": np.ones(3),
        "rad_per_m": np.ones(3) / (2 * math.pi),
    }[units]


def _recon_pixel_m(encoding: Encoding) -> np.ndarray:
    return np.divide(encoding.recon.fov_m, encoding.recon.matrix)


def _encoded_pixel_m(encoding: Encoding) -> np.ndarray:
    """The acquired pixel size. It is the recon space's if the encoded matrix just counts samples and shots."""
    encoded, recon = np.divide(encoding.encoded.fov_m, encoding.encoded.matrix), _recon_pixel_m(encoding)
    if not math.isclose(*(encoded / recon)[:2], rel_tol=_ALIKE):
        return recon
    return encoded if encoding.encoded.matrix[2] > 1 else np.append(encoded[:2], recon[2])


@dataclass(frozen=True, eq=False)
class _Interpretation:
    """A trajectory interpreted in one unit."""

    units: TrajectoryUnits
    per_m: np.ndarray  # (kx, ky, kz): one unit
    spans: np.ndarray  # for each axis that it has: the fraction of the matrix's k-space that the trajectory then spans

    @property
    def span(self) -> float:
        return float(self.spans.max())

    def plausible(self, most: float) -> bool:
        return (_LEAST_NORMALISED if self.units == "cycles_per_pixel" else _PLAUSIBLE[0]) <= self.span <= most


def _interpret(units: TrajectoryUnits, reach: np.ndarray, encoding: Encoding) -> _Interpretation:
    options = [unit_per_m(encoding, units)]
    if units == "matrix":
        # Cycles per FOV, but writers differ in whether that FOV is the oversampled one.
        encoded = 1 / np.array(encoding.encoded.fov_m)
        options += [encoded, options[0] * encoded[0] / options[0][0]]
    readings = [_Interpretation(units, per_m, _spans(reach, per_m, encoding)) for per_m in options]
    return min(readings, key=lambda reading: float(np.abs(reading.spans - 1).sum()))


def _spans(reach: np.ndarray, per_m: np.ndarray, encoding: Encoding) -> np.ndarray:
    return 2 * reach * (per_m * _encoded_pixel_m(encoding))[: len(reach)]


class UnitReader:
    """The units are chosen on an encoding's first frame, so that all frames of a series have the same FOV."""

    def __init__(self, encoding: Encoding, stated: TrajectoryUnits | None, inform: Callable[[str], None]) -> None:
        self._encoding, self._stated, self._inform = encoding, stated, inform
        self._chosen: _Interpretation | None = None

    def scale_to_pixels(self, reach: np.ndarray) -> np.ndarray:
        """The factors from a frame's trajectory to cycles per pixel. `reach` is its largest |k| along each axis."""
        reading = self._chosen = self._chosen or self._choose_units(reach)
        cycles = _spans(reach, reading.per_m, self._encoding).max() / 2
        if cycles > 0.5 * _MOST_OVERSHOOT + ROUNDING:
            raise InputError(
                f"in the unit {reading.units}, the trajectory reaches {cycles:.4g} cycles per pixel, beyond ±0.5; "
                f"check it, or the parameter {_PARAMETER}",
                _PARAMETER,
            )
        return (reading.per_m * _recon_pixel_m(self._encoding))[: len(reach)].astype(np.float32)

    def _choose_units(self, reach: np.ndarray) -> _Interpretation:
        if self._stated:
            return _interpret(self._stated, reach, self._encoding)
        reading = _infer_units(reach, self._encoding)
        self._inform(
            f"the trajectory is taken to be in the unit {reading.units}, in which it spans {reading.span:.0%} "
            f"of the matrix; the parameter {_PARAMETER} overrides that"
        )
        return reading


def _infer_units(reach: np.ndarray, encoding: Encoding) -> _Interpretation:
    readings = [_interpret(units, reach, encoding) for units in get_args(TrajectoryUnits)]
    fitting = [reading for reading in readings if reading.plausible(_PLAUSIBLE[1])]
    fitting = fitting or [reading for reading in readings if reading.plausible(_CORNERS)]
    if fitting and all(math.isclose(other.span, fitting[0].span, rel_tol=_ALIKE) for other in fitting):
        return fitting[0]
    if fitting:
        problem = f"fits the header in more than one unit ({', '.join(reading.units for reading in fitting)})"
    else:
        side = "beyond" if reach.max() > 0.5 else "far short of"
        problem = f"is {side} ±0.5 cycles per pixel and fits the header's matrix and FOV in no other unit"
    valid = ", ".join(reading.units for reading in fitting or readings if reading.span <= _MOST_OVERSHOOT)
    advice = (
        f"set the parameter {_PARAMETER} to one of {valid}" if fitting else "check its scale and the header's sizes"
    )
    if valid and not fitting:
        advice += f", or set the parameter {_PARAMETER} to one of {valid}"
    raise InputError(f"the trajectory reaches {reach.max():.4g}, which {problem}; {advice}", _PARAMETER)
