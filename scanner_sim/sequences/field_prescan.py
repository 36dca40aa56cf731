"""A two-echo prescan, from which the server can map the field."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from protocol.data import GAMMA_HZ_PER_T
from protocol.header import Limit, ScanHeader
from protocol.support.options import Options
from scanner_sim.sequences.geometry import Geometry, SlabGeometry
from scanner_sim.sequences.gre import GradientEcho, GreSettings
from scanner_sim.sequences.interface import ReadoutGroup
from scanner_sim.sequences.settings import EmulatorSettings

_MATRIX = 64
_FAT_PPM, _LONGEST_DELAY_S = 3.4, 5e-3


class FieldPrescanSettings(Options):
    b0_prescan: bool = Field(False, description="Start with a two-echo gradient echo, for the server's b0_correction")


class FieldPrescan:
    """Calibration lines in the second encoding. Its echoes count on from the scan's, so the header has their TEs."""

    def __init__(self, settings: EmulatorSettings) -> None:
        assert isinstance(settings, Geometry)
        names = *EmulatorSettings.model_fields, *SlabGeometry.model_fields
        shared = {name: getattr(settings, name) for name in names if hasattr(settings, name)}
        matrix = tuple(min(size, _MATRIX) for size in settings.matrix)
        dwell_s = max(5e-6, 0.5 / (GAMMA_HZ_PER_T * settings.fov_m[0] * settings.max_gradient_t_per_m))
        shared |= {"matrix": matrix, "calibration": "separate", "calibration_lines": _MATRIX, "dwell_s": dwell_s}
        first_s, second_s = GradientEcho(GreSettings(**shared, echoes=2)).te_s
        # With water and fat in phase, the map shows the field alone.
        in_phase_s = min(1e6 / (_FAT_PPM * GAMMA_HZ_PER_T * settings.field_t), _LONGEST_DELAY_S)
        delay_s = in_phase_s * -(-(second_s - first_s) // in_phase_s)
        self._echoes: GradientEcho = GradientEcho(GreSettings(**shared, te_s=(first_s, first_s + delay_s)))
        self.readout_count: int = self._echoes.prescan_count

    def added_to(self, header: ScanHeader) -> ScanHeader:
        own = self._echoes.header
        limits = own.encoding.limits | {"contrast": Limit(minimum=1, maximum=2)}
        encodings = header.encoding, own.encoding.model_copy(update={"limits": limits})
        return header.model_copy(update={"encodings": encodings, "te_s": (*header.te_s, *own.te_s)})

    def readout_groups(self) -> Iterator[ReadoutGroup]:
        for group in self._echoes.prescan():
            headers = group.headers.copy()
            headers["encoding_space_ref"] = 1
            headers["idx"]["contrast"] += 1
            yield replace(group, headers=headers)
