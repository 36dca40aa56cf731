"""A folder of DICOM MR images, one file a slice. They name no subject."""

from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, SecondaryCaptureImageStorage, generate_uid

from protocol.data import STEPS, Image, meta_numbers, rescaling
from protocol.header import ScanHeader
from protocol.records import TICK_S, ImageType
from scanner_sim.series import colours, magnitude
from scanner_sim.writers.stack import Stack, finite, shown_inverted, trigger_ms, voxel_to_lps

_LARGEST = 0x7FFF
_IMAGE_TYPES: dict[int, str] = {ImageType.PHASE: "P", ImageType.REAL: "R", ImageType.IMAGINARY: "I"}
# DICOM requires these to be present, and allows them to be empty.
_UNKNOWN = (
    "AccessionNumber",
    "EchoTrainLength",
    "Laterality",
    "PatientBirthDate",
    "PatientSex",
    "PositionReferenceIndicator",
    "ReferringPhysicianName",
    "ScanOptions",
)


def write_dicom(folder: Path, stacks: Sequence[Stack], header: ScanHeader) -> None:
    folder.mkdir()
    study = _study(header)
    alike = (part for stack in stacks for part in stack.split(lambda image: colours(image) is None))
    for number, stack in enumerate(alike, 1):
        series = deepcopy(study)
        series.SeriesInstanceUID, series.SeriesNumber = generate_uid(None), number
        _write_series(folder, stack, series, header)


def _decimals(values: Iterable[float]) -> list[str]:
    """DICOM's decimal strings hold 16 characters."""
    return [f"{value + 0.0:.8g}" for value in values]


def _study(header: ScanHeader) -> Dataset:
    study, now = Dataset(), datetime.now()
    for keyword in _UNKNOWN:
        setattr(study, keyword, None)
    study.file_meta = FileMetaDataset()
    study.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    study.SOPClassUID, study.Modality, study.Manufacturer = MRImageStorage, "MR", "Spinwire"
    study.SpecificCharacterSet, study.PatientPosition = "ISO_IR 192", header.known_position  # UTF-8
    study.PatientName, study.PatientID, study.StudyID = "Anonymous^", "spinwire", "1"
    study.StudyInstanceUID, study.FrameOfReferenceUID = generate_uid(None), generate_uid(None)
    study.StudyDate, study.StudyTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    study.ScanningSequence, study.SequenceVariant = "RM", "NONE"  # research mode: a header does not say which
    study.RepetitionTime = _decimals([header.tr_s * 1e3]) if header.tr_s else None
    if header.field_t:
        study.MagneticFieldStrength = _decimals([header.field_t])
    return study


def _write_series(folder: Path, stack: Stack, dataset: Dataset, header: ScanHeader) -> None:
    first, headers, count = next(iter(stack)), np.array([image.header for image in stack]), 0
    dataset.SeriesDescription = _plain(first.description or "image")
    origin = ["DERIVED", "SECONDARY"] if stack.series.derived or _is_derived(first) else ["ORIGINAL", "PRIMARY"]
    dataset.ImageType = [*origin, _IMAGE_TYPES.get(int(first.header["image_type"]), "OTHER")]
    phases = len(set(headers["phase"].tolist()))
    if (phases > 1 or "TriggerTime" in first.meta) and any(map(trigger_ms, stack)):
        dataset.ScanOptions, dataset.CardiacNumberOfImages = "CG", phases  # for cardiac gating
    for image, planes in zip(stack, (_in_colour if stack.is_colour else _in_grey)(stack, dataset), strict=True):
        _describe(dataset, image, header)
        affine = voxel_to_lps(image)
        for z, pixels in enumerate(planes):
            count += 1
            dataset.SOPInstanceUID, dataset.InstanceNumber = generate_uid(None), count
            dataset.ImagePositionPatient = _decimals((affine @ (0, 0, z, 1))[:3])
            dataset.add_new("PixelData", "OW" if pixels.itemsize > 1 else "OB", pixels.tobytes())
            dataset.save_as(folder / f"{dataset.SeriesNumber:02}-{count:06}.dcm", enforce_file_format=True)


def _is_derived(image: Image) -> bool:
    """Whether an image step made it, or it is one of our maps, or its server says so."""
    ours = STEPS in image.meta or ("Algorithm" in image.meta and image.description)
    return bool(ours) or "DERIVED" in image.meta.get("ImageType", [])


def _in_colour(stack: Stack, dataset: Dataset) -> Iterator[np.ndarray]:
    """Each image's stored pixels. An MR image cannot be in colour, so these are secondary captures."""
    dataset.SOPClassUID, dataset.ConversionType = SecondaryCaptureImageStorage, "WSD"  # made on a workstation
    dataset.PatientOrientation = None
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PlanarConfiguration = 3, "RGB", 0
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit, dataset.PixelRepresentation = 8, 8, 7, 0
    return stack.colour_volumes()


def _in_grey(stack: Stack, dataset: Dataset) -> Iterator[np.ndarray]:
    """Each image's stored pixels, while `dataset` describes them."""
    ranges = [(volume.min(), volume.max(), np.percentile(volume, 99.8)) for volume in map(finite, stack.volumes())]
    lowest, (_, highest, white) = min(float(np.min(ranges)), 0), np.max(ranges, axis=0).tolist()
    peak, first = max(-lowest, highest) or 1.0, next(iter(stack))
    own_type, unit = _type_that_fits(stack), peak / _LARGEST
    dtype = own_type or ("<i2" if lowest else "<u2")
    # A magnitude has no unit, and viewers handle its stored values best. A map keeps its values.
    keeps_values = lowest or first.meta.keys() & {"Units", "SeriesDescription", "RescaleSlope", "RescaleIntercept"}
    rescaled = stack.shared_rescaling() != (1, 0) if own_type else bool(keeps_values)
    shown = 1.0 if own_type or rescaled else unit
    centre, width = ((white or highest) + lowest) / 2 / shown, ((white or highest) - lowest) / shown
    dataset.WindowCenter, dataset.WindowWidth = _decimals(
        [centre, width or 1] if rescaled else np.rint([centre, max(1, width)])
    )
    if rescaled and width < 2:  # the usual function takes 1 off the width, and allows none below that
        dataset.VOILUTFunction = "LINEAR_EXACT"
    dataset.SamplesPerPixel, dataset.PixelRepresentation = 1, int(dtype == "<i2")
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    for image in stack:
        dataset.PhotometricInterpretation = "MONOCHROME1" if shown_inverted(image) else "MONOCHROME2"
        incomplete = "INCOMPLETE: readouts are missing. " * ("MissingReadouts" in image.meta)
        slope, intercept = rescaling(image) if own_type else (unit, 0.0)
        dataset.ImageComments = f"{incomplete}One stored unit is {slope:.8g} of the reconstruction's"
        if rescaled:
            dataset.RescaleSlope, dataset.RescaleIntercept = _decimals([slope, intercept])
            dataset.RescaleType = _plain("".join(image.meta.get("Units", []))) or "US"  # for unspecified
        yield (image.data[0] if own_type else np.rint(finite(magnitude(image)).astype(float) / unit)).astype(dtype)


def _type_that_fits(stack: Stack) -> str | None:
    """The 16-bit type that holds the stack's integers as they are."""
    if (dtype := stack.integer_type()) is None:
        return None
    ends = [int(end) for image in stack for end in (image.data.min(), image.data.max())]
    candidates = ("<i2", "<u2") if dtype.kind == "i" else ("<u2",)
    return next(
        (name for name in candidates if np.iinfo(name).min <= min(ends) <= max(ends) <= np.iinfo(name).max), None
    )


def _plain(text: str) -> str:
    """A backslash separates values in DICOM."""
    return "".join(c for c in text if c.isprintable() and c != "\\")[:64]


def _describe(dataset: Dataset, image: Image, header: ScanHeader) -> None:
    """What the slices of one image share."""
    steps = voxel_to_lps(image)[:3, :3].T
    spacing = np.linalg.norm(steps, axis=1)
    _, depth, dataset.Rows, dataset.Columns = image.data.shape
    dataset.ImageOrientationPatient = _decimals((steps / spacing[:, None])[:2].ravel())
    dataset.PixelSpacing, dataset.SliceThickness = _decimals(spacing[1::-1]), _decimals(spacing[2:])
    dataset.MRAcquisitionType = "3D" if depth > 1 else "2D"
    echo = int(image.header["contrast"])
    dataset.EchoNumbers, dataset.AcquisitionNumber = echo + 1, int(image.header["repetition"]) + 1
    stated = replace(image, meta=header.contrast_meta(echo) | image.meta)
    dataset.EchoTime = None
    for name in "EchoTime", "InversionTime", "FlipAngle":
        if (value := meta_numbers(stated, name, 1)) is not None:
            setattr(dataset, name, _decimals(value))
    if "InversionTime" in dataset:
        dataset.ScanningSequence = "IR"
    if dataset.ScanOptions == "CG":
        dataset.TriggerTime = _decimals([trigger_ms(image)])
    since_midnight = timedelta(seconds=int(image.header["acquisition_time_stamp"]) * TICK_S)
    dataset.AcquisitionTime = f"{datetime.min + since_midnight:%H%M%S.%f}"
