"""A twix measurement's header: geometry from its protocol, and the sampling from the readouts themselves."""

from collections.abc import Iterable

import numpy as np
from pydantic import ValidationError

from protocol.errors import InputError, first_problem
from protocol.header import CalibrationMode, Limit, ScanHeader
from protocol.records import FRAME_COUNTERS, LINE, PARTITION, Flag, flagged, reference_only
from scanner_sim.readers.lattice import find_lattice, is_imaging, line_limit, lines_spanning
from scanner_sim.readers.survey import SeenCounters
from scanner_sim.readers.twix.measurement import CENTRE_LINE, CENTRE_PARTITION
from scanner_sim.readers.twix.protocol import SiemensProtocol

_CARTESIAN = 1  # ucTrajectory
_NO_DIFFUSION = 1  # sDiffusion.ulMode
_STALE_RATIO = 1.25  # data this many times the protocol's matrix shows that the protocol does not describe the scan
_TRAPEZOIDAL = 2  # alRegridMode
_SEPARATE_REFERENCES = (0x04, 0x08, 0x100)  # ucRefScanMode
_RAMPS = {
    "rampUpTime": "alRegridRampupTime",
    "flatTopTime": "alRegridFlattopTime",
    "rampDownTime": "alRegridRampdownTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
}


class Survey:
    """What one pass over a measurement's readout headers shows."""

    def __init__(self, chunks: Iterable[np.ndarray], multiband: bool = False) -> None:
        self.seen = SeenCounters()
        self.readouts = self.navigators = self._imaging = 0
        self.labelled = False
        self.flags = self.imaging_flags = np.uint64(0)
        self._offsets_mm: dict[int, float] = {}
        self.bands_mm: dict[int, float] = {}  # in a multiband scan, where each slice's reference lies
        first = None
        for headers in chunks:
            self.readouts += len(headers)
            self.flags |= np.bitwise_or.reduce(headers["flags"])
            wanted = is_imaging(headers)
            if first is None:
                before = slice(wanted.argmax() if wanted.any() else None)
                self.navigators += int(
                    (flagged(headers, Flag.PHASE_CORRECTION) & ~reference_only(headers))[before].sum()
                )
            if multiband:
                self.bands_mm |= _offsets_mm(headers[reference_only(headers) & ~flagged(headers, Flag.NOT_IMAGING)])
            if len(imaging := headers[wanted]):
                first = imaging[0] if first is None else first
                self._add_imaging(imaging, first["slice_dir"])
        if first is None:
            raise InputError("the measurement has no imaging readouts; the setting measurement picks another")
        self.first = first
        self._spatial_order = np.arange(0x10000)
        offsets = self._offsets_mm | self.bands_mm
        self._spatial_order[sorted(offsets, key=lambda index: (offsets[index], index))] = sorted(offsets)

    def _add_imaging(self, imaging: np.ndarray, slice_dir: np.ndarray) -> None:
        self.imaging_flags |= np.bitwise_or.reduce(imaging["flags"])
        self.seen.add(imaging)
        # Without labels, the Pulseq interpreter merely counts the readouts.
        counted = (imaging["idx"][LINE] == self._imaging + np.arange(len(imaging))).all()
        self.labelled |= not counted or bool(imaging["idx"]["user"][:, CENTRE_LINE].any())
        self._imaging += len(imaging)
        self._offsets_mm |= _offsets_mm(imaging, slice_dir)

    def put_slices_in_order(self, headers: np.ndarray) -> None:
        """Siemens counts slices in the order of acquisition; renumber them by their place in the stack."""
        headers["idx"]["slice"] = self._spatial_order[headers["idx"]["slice"]]

    def steps(self, counter: str, centre_at: int) -> Limit:
        limit = line_limit(self.seen[counter], int(self.first["idx"]["user"][centre_at]))
        # Sequences that do not know the centre leave it at zero.
        return limit if limit.center else limit.model_copy(update={"center": (limit.maximum + 1) // 2})


def _offsets_mm(headers: np.ndarray, slice_dir: np.ndarray | None = None) -> dict[int, float]:
    """By slice counter, the place along the stack."""
    offsets = -(headers["position"] * (headers["slice_dir"] if slice_dir is None else slice_dir)).sum(axis=-1)
    return dict(zip(headers["idx"]["slice"].tolist(), offsets.tolist(), strict=True))


def scan_header(protocol: SiemensProtocol, survey: Survey) -> ScanHeader:
    number = protocol.number
    if number("MeasYaps.sKSpace.ucTrajectory") not in (0, _CARTESIAN):
        raise InputError("the scan is not Cartesian, and twix files hold no trajectory; convert it to MRD with one")
    lines, partitions = survey.steps(LINE, CENTRE_LINE), survey.steps(PARTITION, CENTRE_PARTITION)
    if lines.size == 1:
        raise InputError("all readouts have one line number, so the file does not say where they lie in k-space")
    series = {name: line_limit(survey.seen[name], 0) for name in ("average", *FRAME_COUNTERS)}
    acceleration = [
        max(find_lattice(survey.seen[counter])[0], int(number(f"MeasYaps.sPat.{name}")) if limit.size > 1 else 1)
        for counter, name, limit in ((LINE, "lAccelFactPE", lines), (PARTITION, "lAccelFact3D", partitions))
    ]
    epi = bool(survey.imaging_flags & Flag.REVERSE) and bool(survey.navigators or _ramp_sampled(protocol))
    if multiband := _multiband(protocol, survey):
        slices = [*survey.bands_mm, series["slice"].minimum, series["slice"].maximum]
        series["slice"] = Limit(minimum=min(slices), maximum=max(slices))
    remarks: list[str] = []
    encoding = _spaces(protocol, survey, lines, partitions, remarks) | {
        "limits": {LINE: lines, PARTITION: partitions, **series},
        "trajectory": "epi" if epi else "cartesian",
        "trajectory_parameters": _epi_timing(protocol, survey) if epi else {},
        "acceleration": acceleration,
        "calibration": _calibration(protocol, survey, acceleration[0] > 1),
        "multiband": multiband,
    }
    try:
        return ScanHeader.model_validate(
            {
                "encodings": [encoding],
                "coils": int(survey.first["active_channels"]),
                "field_t": protocol.field_t,
                "patient_position": protocol.patient_position,
                "diffusion_counter": "repetition" if number("MeasYaps.sDiffusion.ulMode") > _NO_DIFFUSION else None,
                "remarks": remarks,
                "tr_s": number("MeasYaps.alTR.0") / 1e6 or None,
                "te_s": [number(f"MeasYaps.alTE.{echo}") / 1e6 for echo in range(series["contrast"].maximum + 1)],
                "flip_angle_deg": number("MeasYaps.adFlipAngleDegree.0") or None,
            }
        )
    except ValidationError as error:
        raise InputError(f"the twix protocol cannot be used: {first_problem(error)}") from None


def _spaces(
    protocol: SiemensProtocol, survey: Survey, lines: Limit, partitions: Limit, remarks: list[str]
) -> dict[str, object]:
    number = protocol.number
    read, phase, thickness = (
        number(f"MeasYaps.sSliceArray.asSlice.0.{name}") / 1e3 for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
    )
    width = int(number("MeasYaps.sKSpace.lBaseResolution"))
    if not (width and read and phase):
        raise InputError("the twix protocol gives no base resolution or field of view; it may be damaged")
    oversampling = (
        number("Meas.flReadoutOSFactor", "Dicom.flReadoutOSFactor") or 2,
        1 + number("MeasYaps.sKSpace.dPhaseOversamplingForDialog", "Meas.dPhaseOversamplingForDialog"),
        1 + number("MeasYaps.sKSpace.dSliceOversamplingForDialog") * (partitions.size > 1),
    )

    rows = lines_spanning(lines, int(number("MeasYaps.sKSpace.lPhaseEncodingLines")))
    height, samples = round(width * phase / read), int(survey.first["number_of_samples"])
    # The Pulseq interpreter leaves the base resolution at a default, unless the sequence has labels.
    unlabelled = protocol.is_pulseq and not survey.labelled
    if protocol.is_pulseq and survey.labelled and samples == 2 * width and lines.size <= _STALE_RATIO * height:
        oversampling = (2, *oversampling[1:])
    elif unlabelled or (samples > _STALE_RATIO * width * oversampling[0] and not survey.imaging_flags & Flag.REVERSE):
        rows = lines_spanning(lines, 1)
        stale, width, height = width, round(samples / oversampling[0]), round(rows / oversampling[1])
        if stale != width:
            remarks.append(f"the protocol's base resolution of {stale} is stale, so the readouts give the image's size")
    depth = slices = 1
    if partitions.size > 1:
        depth = lines_spanning(partitions, int(number("MeasYaps.sKSpace.lPartitions")))
        slices = int(number("MeasYaps.sKSpace.lImagesPerSlab")) or depth
    fov_m = read, phase, thickness or 1e-3
    return {
        "encoded": {
            "matrix": (round(width * oversampling[0]), rows, depth),
            "fov_m": np.multiply(fov_m, oversampling).tolist(),
        },
        "recon": {"matrix": (width, height, slices), "fov_m": fov_m},
    }


def _multiband(protocol: SiemensProtocol, survey: Survey) -> dict[str, float] | None:
    """The references give the factor, since research sequences keep it elsewhere. The server finds the shift's sign."""
    groups, places = int(survey.seen["slice"].sum()), sorted(survey.bands_mm.values())
    counted = len(places) > groups and not len(places) % groups
    if (factor := len(places) // groups if counted else protocol.multiband_factor) < 2:
        return None
    spacing_m = (places[len(places) // factor] - places[0]) / 1e3 if len(places) >= factor else 0.0
    shift = protocol.number("MeasYaps.sSliceAcceleration.lFOVShiftFactor")
    kz_step_per_m = 1 / shift / spacing_m if shift > 1 and spacing_m else 0.0
    return {"factor": factor, "spacing_m": spacing_m, "kz_step_per_m": kz_step_per_m}


def _calibration(protocol: SiemensProtocol, survey: Survey, accelerated: bool) -> CalibrationMode | None:
    separate = protocol.number("MeasYaps.sPat.ucRefScanMode") in _SEPARATE_REFERENCES
    if survey.flags & Flag.CALIBRATION_AND_IMAGING and not separate:
        return "embedded"
    if survey.flags & Flag.CALIBRATION:
        return "separate"
    return "interleaved" if accelerated and find_lattice(survey.seen[LINE])[0] == 1 else None


def _ramp_sampled(protocol: SiemensProtocol) -> bool:
    return protocol.number("Meas.alRegridMode.0") == _TRAPEZOIDAL


def _epi_timing(protocol: SiemensProtocol, survey: Survey) -> dict[str, float]:
    """Under the names of Gadgetron's ConventionalEPI, with times in microseconds."""
    samples = int(survey.first["number_of_samples"])
    timing = {
        "etl": int(survey.seen[LINE].sum()),
        "numberOfNavigators": survey.navigators,
        "numSamples": samples,
        "dwellTime": protocol.number("Meas.aflRegridADCDuration.0") / samples or protocol.dwell_us,
    }
    ramps = {ours: protocol.number(f"Meas.{theirs}.0") for ours, theirs in _RAMPS.items()}
    return timing | (ramps if _ramp_sampled(protocol) else {})
