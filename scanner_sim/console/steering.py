"""A running scan's localizer, on which the page moves the slices, and its traces of motion and physiology."""

from collections import deque
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import scipy
from pydantic import BaseModel, Field

from protocol.data import Waveform
from protocol.errors import InputError
from protocol.feedback import Feedback
from protocol.records import TICK_S, WaveformId
from scanner_sim.emulator.emulation import Emulation
from scanner_sim.run.recorder import Recorder
from scanner_sim.sequences.geometry import READ_AND_PHASE
from scanner_sim.signal.motion import UNMOVED, Placement
from scanner_sim.signal.sampling import Grid, Plane

LOCALIZER_FOV_M = 0.3

_LOCALIZER_SIZE = 112
_TRACE_S, _TRACE_POINTS = 4.0, 200
_WAVEFORMS_KEPT = 128
_TRACES = {WaveformId.ECG: "ecg", WaveformId.RESPIRATORY: "breath"}


class Drag(BaseModel, allow_inf_nan=False):
    """On one of the localizer's planes. The turn is clockwise, about the slices' centre."""

    view: Literal["axial", "coronal", "sagittal"]
    right_m: float = Field(0, ge=-1, le=1)
    down_m: float = Field(0, ge=-1, le=1)
    turn_deg: float = Field(0, ge=-360, le=360)


class Localizer:
    def __init__(self, emulation: Emulation) -> None:
        self._emulation, self._planned = emulation, emulation.planned_plane()
        self.picture = lru_cache(len(READ_AND_PHASE))(self._draw)

    def description(self) -> dict[str, Any]:
        return {"fov_m": LOCALIZER_FOV_M, "views": READ_AND_PHASE}

    def slices(self, recorder: Recorder) -> dict[str, Any]:
        """Where the latest feedback has put them, whether it was the page's or the server's."""
        plane = _placement(recorder).moved(self._planned)
        return {"centre_m": plane.centre_m, "read": plane.read, "phase": plane.phase}

    def feedback_for(self, drag: Drag, recorder: Recorder) -> Feedback:
        rotation, now = scipy.spatial.transform.Rotation, _placement(recorder)
        right, down = np.array(READ_AND_PHASE[drag.view], float)
        further = rotation.from_rotvec(drag.turn_deg * np.cross(right, down), degrees=True)
        turn = further * rotation.from_euler("xyz", now.rotation_deg, degrees=True)
        centre_m = now.moved(self._planned).centre_m + drag.right_m * right + drag.down_m * down
        shift_m = centre_m - turn.apply(self._planned.centre_m)
        return Feedback(shift_m=tuple(shift_m), rotation_deg=_angles_deg(turn.as_matrix()))

    def _draw(self, view: str) -> np.ndarray:
        if view not in READ_AND_PHASE:
            raise InputError(f"the localizer has the views {', '.join(READ_AND_PHASE)}")
        step_m = LOCALIZER_FOV_M / _LOCALIZER_SIZE
        grid = Grid(Plane((0, 0, 0), *READ_AND_PHASE[view]), (_LOCALIZER_SIZE,) * 2, (step_m, step_m))
        image = self._emulation.anatomy(grid)
        return image / (np.percentile(image, 99.5) or 1)


def _placement(recorder: Recorder) -> Placement:
    moves = [each.feedback for each in recorder.received[:] if recorder.obeys and not each.refused][::-1]
    shift_m = next((each.shift_m for each in moves if each.shift_m), UNMOVED.shift_m)
    rotation_deg = next((each.rotation_deg for each in moves if each.rotation_deg), UNMOVED.rotation_deg)
    return Placement(shift_m, rotation_deg) if np.isfinite([shift_m, rotation_deg]).all() else UNMOVED


def _angles_deg(turn: np.ndarray) -> tuple[float, float, float]:
    """SciPy's would warn at a quarter turn about P, which is where a sagittal slice lies."""
    about_l = np.arctan2(turn[2, 1], turn[2, 2])
    rest = turn @ scipy.spatial.transform.Rotation.from_rotvec([-about_l, 0, 0]).as_matrix()
    first, second, third = np.degrees(
        [about_l, np.arctan2(-rest[2, 0], rest[2, 2]), np.arctan2(-rest[0, 1], rest[1, 1])]
    )
    return first, second, third


class Traces:
    def __init__(self, emulation: Emulation | None) -> None:
        self._motion = emulation.motion if emulation else None
        self._waveforms: dict[int, deque[Waveform]] = {kind: deque(maxlen=_WAVEFORMS_KEPT) for kind in _TRACES}

    def add(self, waveform: Waveform) -> None:
        if (kept := self._waveforms.get(int(waveform.header["waveform_id"]))) is not None and waveform.data.size:
            kept.append(waveform)

    def latest(self, recorder: Recorder, clock_s: float) -> dict[str, Any]:
        """Each is a list of rows that begin with a time. Motion is in millimetres and degrees, from the start."""
        found = {name: _last_seconds(list(self._waveforms[kind])) for kind, name in _TRACES.items()}
        in_mm = np.repeat([1, 1e3, 1], [1, 3, 3])
        if self._motion:
            times_s = np.linspace(
                0, max(0, clock_s - (recorder.source.lead_s if recorder.source else 0)), _TRACE_POINTS
            )
            found["motion"] = np.column_stack([times_s, self._motion(times_s)]) * in_mm
        moves = [each for each in recorder.received[:] if each.feedback.shift_m and each.feedback.rotation_deg]
        rows = [
            [each.received_s, *(each.feedback.shift_m or ()), *(each.feedback.rotation_deg or ())]
            for each in moves[:: 1 + len(moves) // _TRACE_POINTS]
        ]
        found["feedback"] = np.reshape(rows, (-1, 7)) * in_mm
        return {
            name: rows[np.isfinite(rows).all(axis=1)].round(3).tolist() for name, rows in found.items() if len(rows)
        }


def _last_seconds(waveforms: list[Waveform]) -> np.ndarray:
    """(sample, 2): the time and the first channel."""
    if not waveforms:
        return np.zeros((0, 2))
    times_s = [
        each.header["time_stamp"] * TICK_S + np.arange(each.data.shape[1]) * each.header["sample_time_us"] * 1e-6
        for each in waveforms
    ]
    rows = np.column_stack([np.concatenate(times_s), np.concatenate([each.data[0] for each in waveforms])])
    rows = rows[rows[:, 0] > rows[-1, 0] - _TRACE_S]
    return rows[:: 1 + len(rows) // (4 * _TRACE_POINTS)]
