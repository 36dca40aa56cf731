"""MRD's XML header and image attributes. Real files break the schema, so only the fields in use are required."""

import math
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, tostring

import defusedxml.ElementTree
import numpy as np
from defusedxml import DefusedXmlException
from pydantic import ValidationError

from protocol import limits
from protocol.data import GAMMA_HZ_PER_T
from protocol.errors import InputError, first_problem
from protocol.header import Encoding, Limit, ScanHeader, Space
from protocol.records import USER_COUNTERS

_NAMESPACE = "http://www.ismrm.org/ISMRMRD"
_EPI = "ConventionalEPI"
_UNITS_PARAMETER = "trajectory_units"
_SMALLEST_FOV_MM = 1.0  # no scanner images less: a smaller figure was written in metres
_STEPS = ("kspace_encoding_step_1", "kspace_encoding_step_2")
# counter -> element, in the schema's order
_LIMITS = {step.replace("encoding", "encode"): step for step in _STEPS} | {
    name: name for name in ("average", "slice", "contrast", "phase", "repetition", "set", "segment", *USER_COUNTERS)
}
_TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral")
_CALIBRATION_MODES = {mode: mode for mode in ("embedded", "separate", "interleaved")} | {"external": "separate"}


def parse_xml(text: str | bytes, what: str) -> Element:
    """The document's root, without namespaces. Errors never quote the text, which may name a subject."""
    limits.require_at_most(f"the size of {what} in bytes", len(text), limits.HEADER_BYTES)
    try:
        root = defusedxml.ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{what} declares a DTD or entities, which are refused") from None
    except ParseError as error:
        line, column = error.position
        raise InputError(f"{what} is not well-formed XML (line {line}, column {column})") from None
    except (LookupError, ValueError):
        raise InputError(f"{what} is in a text encoding that cannot be read") from None
    level, depth = [root], 1
    while level:
        limits.require_at_most(f"the nesting of {what}", depth, limits.HEADER_NESTING)
        for element in level:
            element.tag = element.tag.rpartition("}")[2]
        level, depth = [child for element in level for child in element], depth + 1
    return root


def decode_text(raw: bytes) -> str:
    """MRD text without the NULs that some writers end it with."""
    raw = raw.rstrip(b"\0")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def parse_header(text: str) -> ScanHeader:
    root = parse_xml(text.strip(), "the MRD header")
    if root.find("encoding") is None:
        raise InputError("the MRD header has no <encoding>")
    units = next(
        (p.findtext("value") for p in root.iter("userParameterString") if p.findtext("name") == _UNITS_PARAMETER),
        None,
    )
    tr_ms = _number(root, "sequenceParameters/TR")
    echoes_ms, inversions_ms, flips_deg = (
        [value for each in root.iterfind(f"sequenceParameters/{tag}") if (value := _number(each, ".")) is not None]
        for tag in ("TE", "TI", "flipAngle_deg")
    )
    resonance_t = (_number(root, "experimentalConditions/H1resonanceFrequency_Hz") or 0) / GAMMA_HZ_PER_T
    remarks: list[str] = []
    diffusion = (root.findtext("sequenceParameters/diffusionDimension") or "").strip().lower()
    try:
        return ScanHeader.model_validate(
            {
                "encodings": [_encoding(e, remarks) | {"trajectory_units": units} for e in root.iterfind("encoding")],
                "coils": _number(root, "acquisitionSystemInformation/receiverChannels") or None,
                "field_t": _number(root, "acquisitionSystemInformation/systemFieldStrength_T") or resonance_t or None,
                "tr_s": tr_ms and tr_ms / 1e3,
                "te_s": [echo / 1e3 for echo in echoes_ms],
                "ti_s": [inversion / 1e3 for inversion in inversions_ms],
                "flip_angles_deg": flips_deg if len(flips_deg) > 1 else [],
                "flip_angle_deg": _number(root, "sequenceParameters/flipAngle_deg"),
                "vendor": (root.findtext("acquisitionSystemInformation/systemVendor") or "").strip() or None,
                "patient_position": (root.findtext("measurementInformation/patientPosition") or "").strip() or None,
                "diffusion_counter": diffusion
                or (None if root.find("sequenceParameters/diffusion") is None else "set"),
                "remarks": list(dict.fromkeys(remarks)),
                "mrd_xml": text,
            }
        )
    except ValidationError as error:
        raise InputError(f"the MRD header cannot be used: {first_problem(error)}") from None


def user_number(header_xml: str, name: str) -> float | None:
    """The value of one of the header's user parameters."""
    parameters = parse_xml(header_xml.strip(), "the MRD header").iterfind("userParameters/*")
    return next((_number(each, "value") for each in parameters if each.findtext("name") == name), None)


def _number(element: Element, path: str) -> float | None:
    try:
        value = float(element.findtext(path) or "")
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _sizes(space: Element | None, kind: str) -> list[float]:
    """x, y and z, with 0 for whatever is missing, not a number or not positive."""
    return [max(0.0, (space is not None and _number(space, f"{kind}/{axis}")) or 0.0) for axis in "xyz"]


def _spaces(element: Element, remarks: list[str]) -> dict[str, Any]:
    """The encoded and the recon space. What one of them lacks is taken from the other."""
    found = [element.find("encodedSpace"), element.find("reconSpace")]
    matrix, fov = (np.array([_sizes(space, kind) for space in found]) for kind in ("matrixSize", "fieldOfView_mm"))
    for own in fov:
        in_plane = 1.0 if 0 < own[:2].max() < _SMALLEST_FOV_MM else 1e-3
        own *= in_plane, in_plane, in_plane if own[2] < _SMALLEST_FOV_MM else 1e-3
    for name, values in ("matrixSize", matrix), ("fieldOfView_mm", fov):
        if axes := [axis for axis, stated in zip("xy", values.T, strict=False) if not stated.all()]:
            remarks.append(f"the header's {name} lacks a value along {' and '.join(axes)}; the other sizes give it")
    if not matrix[:, :2].any(axis=0).all():
        raise InputError("the MRD header gives no matrixSize in <encodedSpace> or <reconSpace>")
    oversampling = np.divide(fov[0], fov[1], out=np.ones(3), where=np.all(fov, axis=0))
    matrix = np.maximum(np.where(matrix > 0, matrix, np.rint([matrix[1] * oversampling, matrix[0] / oversampling])), 1)
    # A larger encoded matrix is taken as oversampling, and a smaller one as a lower resolution.
    ratio = np.maximum(matrix[0] / matrix[1], 1)
    ratio[2] = ratio[2] if matrix[1, 2] > 1 else 1
    fov = np.where(fov > 0, fov, [fov[1] * ratio, fov[0] / ratio])
    pixel_m = (fov[1, :2] / matrix[1, :2]).max() or 1e-3
    fov = np.where(fov > 0, fov, [pixel_m * matrix[1] * ratio, pixel_m * matrix[1]])
    return {
        name: {"matrix": matrix[n].tolist(), "fov_m": fov[n].tolist()} for n, name in enumerate(("encoded", "recon"))
    }


def _limits(element: Element, remarks: list[str]) -> dict[str, Any]:
    found = {}
    for counter, tag in _LIMITS.items():
        if (limit := element.find(f"encodingLimits/{tag}")) is not None:
            lowest, highest, centre = (_number(limit, part) for part in ("minimum", "maximum", "center"))
            # Converters write maximum = count - 1, which wraps to 65535 for a count of zero.
            if highest is not None and 0 <= (lowest or 0) <= highest < 0xFFFF:
                middle = ((lowest or 0) + highest + 1) // 2 if tag in _STEPS else 0
                usable = centre is not None and 0 <= centre <= 0xFFFF
                found[counter] = {"minimum": lowest or 0, "maximum": highest, "center": centre if usable else middle}
            elif len(limit) and tag in _STEPS:
                remarks.append(f"the limits of {tag} are no range of numbers, and were left out")
    return found


def _encoding(element: Element, remarks: list[str]) -> dict[str, Any]:
    described = {p.findtext("name"): _number(p, "value") for p in element.iterfind("trajectoryDescription/*")}
    trajectory = (element.findtext("trajectory") or "cartesian").strip().lower()
    # Siemens' protocols call EPI Cartesian, and converters may pass that on beside its description.
    if trajectory == "cartesian" and element.findtext("trajectoryDescription/identifier", "").strip() == _EPI:
        trajectory = "epi"
    return _spaces(element, remarks) | {
        "limits": _limits(element, remarks),
        "trajectory": trajectory,
        "trajectory_parameters": {name: v for name, v in described.items() if name and v is not None},
        "acceleration": [_number(element, f"parallelImaging/accelerationFactor/{s}") or 1 for s in _STEPS],
        "calibration": _CALIBRATION_MODES.get(element.findtext("parallelImaging/calibrationMode", "").strip()),
        "multiband": _multiband(element.find("parallelImaging/multiband")),
    }


def _multiband(element: Element | None) -> dict[str, Any] | None:
    if element is None or (factor := _number(element, "multiband_factor") or 1) <= 1:
        return None
    # Some writers give one distance, and others each slice's from the first.
    spacing_mm = next(filter(None, (_number(each, ".") for each in element.iterfind("spacing/dZ"))), 0)
    return {
        "factor": factor,
        "spacing_m": spacing_mm / 1e3,
        "kz_step_per_m": (_number(element, "deltaKz") or 0) * 1e3,
        "reference_encoding": _number(element, "calibration_encoding") or 0,
    }


def format_header(header: ScanHeader) -> str:
    """The XML that the header came from, or else a document that follows MRD's schema."""
    if header.mrd_xml is not None:
        return header.mrd_xml
    units = header.encoding.trajectory_units
    content = {
        "measurementInformation": {"patientPosition": header.known_position or "HFS"},
        "acquisitionSystemInformation": {
            "systemVendor": header.vendor or "Spinwire",
            "systemFieldStrength_T": header.field_t,
            "receiverChannels": header.coils,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(GAMMA_HZ_PER_T * (header.field_t or 0))},
        "encoding": [_encoding_content(encoding) for encoding in header.encodings],
        "sequenceParameters": {
            "TR": header.tr_s and header.tr_s * 1e3,
            "TE": [echo * 1e3 for echo in header.te_s],
            "TI": [inversion * 1e3 for inversion in header.ti_s],
            "flipAngle_deg": list(header.flip_angles_deg) or header.flip_angle_deg,
            "diffusionDimension": header.diffusion_counter,
        },
        "userParameters": units and {"userParameterString": {"name": _UNITS_PARAMETER, "value": units}},
    }
    return header_document(content)


def header_document(content: Mapping[str, Any]) -> str:
    """From elements by their names: a dictionary has children, a list repeats its element, and None leaves it out."""
    return _document(Element("ismrmrdHeader", xmlns=_NAMESPACE), content)


def header_sections(text: str) -> dict[str, list[Element]]:
    """The header's top-level elements by name, in their order."""
    sections: dict[str, list[Element]] = {}
    for element in parse_xml(text.strip(), "the MRD header"):
        sections.setdefault(element.tag, []).append(element)
    return sections


def join_sections(sections: Mapping[str, list[Element]]) -> str:
    root = Element("ismrmrdHeader", xmlns=_NAMESPACE)
    root.extend([element for elements in sections.values() for element in elements])
    return _document(root, {})


def with_encodings(header: ScanHeader, encodings: tuple[Encoding, ...]) -> ScanHeader:
    """`header` with other encodings, also in the XML that it came from."""
    text = header.mrd_xml
    if text is not None:
        sections, new = header_sections(text), Element("")
        _fill(new, {"encoding": [_encoding_content(encoding) for encoding in encodings]})
        text = join_sections(sections | {"encoding": list(new)})
    return header.model_copy(update={"encodings": encodings, "mrd_xml": text})


def with_limits(header: ScanHeader, changes: list[dict[str, Limit]]) -> ScanHeader:
    """`header` with some limits of each encoding replaced. The rest of its XML stays as it is."""
    pairs = zip(header.encodings, changes, strict=True)
    encodings = tuple(encoding.model_copy(update={"limits": encoding.limits | own}) for encoding, own in pairs)
    sections = header_sections(format_header(header))
    for element, encoding in zip(sections["encoding"], encodings, strict=True):
        if (found := element.find("encodingLimits")) is None:
            found = SubElement(element, "encodingLimits")
        found.clear()
        _fill(found, _encoding_content(encoding)["encodingLimits"])
    return header.model_copy(update={"encodings": encodings, "mrd_xml": join_sections(sections)})


def _space_content(space: Space) -> dict[str, Any]:
    return {
        "matrixSize": dict(zip("xyz", space.matrix, strict=True)),
        "fieldOfView_mm": {axis: fov * 1e3 for axis, fov in zip("xyz", space.fov_m, strict=True)},
    }


def _encoding_content(encoding: Encoding) -> dict[str, Any]:
    content: dict[str, Any] = {
        "encodedSpace": _space_content(encoding.encoded),
        "reconSpace": _space_content(encoding.recon),
        "encodingLimits": {
            tag: encoding.limits[counter].model_dump() for counter, tag in _LIMITS.items() if counter in encoding.limits
        },
        "trajectory": encoding.trajectory if encoding.trajectory in _TRAJECTORIES else "other",
    }
    if described := encoding.trajectory_parameters.items():
        # Gadgetron looks for EPI's dwell time among the doubles, and for its other values among the longs.
        longs = {name: int(value) for name, value in described if value.is_integer() and name != "dwellTime"}
        content["trajectoryDescription"] = {
            "identifier": _EPI if encoding.trajectory == "epi" else encoding.trajectory,
            "userParameterLong": [{"name": name, "value": value} for name, value in longs.items()],
            "userParameterDouble": [{"name": name, "value": value} for name, value in described if name not in longs],
        }
    if encoding.acceleration != (1, 1) or encoding.calibration or encoding.multiband:
        content["parallelImaging"] = {
            "accelerationFactor": dict(zip(_STEPS, encoding.acceleration, strict=True)),
            "calibrationMode": encoding.calibration,
        }
    if bands := encoding.multiband:
        content["parallelImaging"]["multiband"] = {
            "spacing": {"dZ": bands.spacing_m * 1e3},
            "deltaKz": bands.kz_step_per_m / 1e3,
            "multiband_factor": bands.factor,
            "calibration": "separable2D",
            "calibration_encoding": bands.reference_encoding,
        }
    return content


def _fill(parent: Element, children: Mapping[str, Any]) -> None:
    for tag, values in children.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, dict):
                _fill(SubElement(parent, tag), value)
            elif value is not None:
                SubElement(parent, tag).text = f"{value:.10g}" if isinstance(value, float) else str(value)


def _document(root: Element, content: Mapping[str, Any]) -> str:
    _fill(root, content)
    return '<?xml version="1.0"?>\n' + tostring(root, encoding="unicode")


def parse_meta(text: str) -> dict[str, list[str]]:
    """An image's meta attributes."""
    if not text.strip():
        return {}
    meta: dict[str, list[str]] = {}
    for entry in parse_xml(text.strip(), "an image's attributes").iterfind("meta"):
        meta.setdefault(entry.findtext("name", ""), []).extend(v.text or "" for v in entry.iterfind("value"))
    return meta


def format_meta(meta: Mapping[str, list[str]]) -> str:
    entries = [{"name": name, "value": values} for name, values in meta.items()]
    return _document(Element("ismrmrdMeta"), {"meta": entries})
