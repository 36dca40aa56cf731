"""Siemens' convention for directions, which MRD servers and their modules are written for.

The inverse FFT of Siemens data runs against the readouts' three directions, whereas ours runs along them. A server
either turns its images to agree with the directions and says so with `Keep_image_geometry`, or leaves that to the
scanner. Nothing tells beforehand which it will do. So other servers get every scan as Siemens would send it, under
Siemens' name, and their images are read as that scanner would read them. No sample or pixel changes.
"""

from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from protocol.data import KEEP_GEOMETRY, TURNED, Image, Readouts, direction_attributes, meta_numbers
from protocol.header import ScanHeader
from protocol.mrd import xml
from protocol.records import DIRECTIONS

_TRUE_VENDOR = "spinwireTrueVendor"  # a user parameter, by which our own server undoes all this
_ROUNDING = 1e-3  # of directions that were written as text
_SECTIONS = (
    *("version", "subjectInformation", "studyInformation", "measurementInformation", "acquisitionSystemInformation"),
    *("experimentalConditions", "encoding", "sequenceParameters", "userParameters"),
)


class AsSiemens:
    """One scan's way to another server, and its images' way back."""

    def __init__(self, header: ScanHeader) -> None:
        self._converts = not header.is_siemens
        self.header = _renamed(header) if self._converts else header
        self._planes: set[tuple[float, ...]] = set()  # the read and phase directions that were sent

    def sent(self, readouts: Readouts) -> Readouts:
        readouts = negated(readouts) if self._converts else readouts
        planes = np.hstack([readouts.headers["read_dir"], readouts.headers["phase_dir"]])
        changes = np.append(True, (planes[1:] != planes[:-1]).any(axis=1))
        self._planes.update(tuple(plane) for plane in planes[changes].tolist() if any(plane))
        return readouts

    def received(self, image: Image) -> Image:
        """The image with directions that are those of its pixels. Any that the server chose itself are trusted."""
        stated = [meta_numbers(image, name, 3) for name in ("ImageRowDir", "ImageColumnDir")]
        own = [image.header[name] if each is None else each for name, each in zip(DIRECTIONS, stated, strict=False)]
        distances = np.abs(np.reshape(list(self._planes), (-1, 6)) - np.hstack(own)).max(axis=1)
        if not (distances < _ROUNDING).any():
            return image
        if "".join(image.meta.get(KEEP_GEOMETRY, [])).strip().lower() in ("1", "true"):
            return replace(image, meta=image.meta | {TURNED: ["1"]})
        header = image.header.copy()
        header["read_dir"], header["phase_dir"], header["slice_dir"] = 0 - np.array([*own, header["slice_dir"]])
        return Image(header, image.data, image.meta | direction_attributes(header))


def negated(readouts: Readouts) -> Readouts:
    """From one convention to the other. Readouts without directions count as axial, as they do in our server."""
    headers = readouts.headers.copy()
    unstated = ~(headers["read_dir"].any(axis=1) & headers["phase_dir"].any(axis=1))
    for name, axis in zip(DIRECTIONS, np.eye(3), strict=True):
        headers[name] = 0 - np.where(np.expand_dims(unstated, 1), axis, headers[name])
    return replace(readouts, headers=headers)


def _renamed(header: ScanHeader) -> ScanHeader:
    sections = xml.header_sections(xml.format_header(header))
    system, parameters = (
        sections.setdefault(tag, [Element(tag)])[0] for tag in ("acquisitionSystemInformation", "userParameters")
    )
    if (vendor := system.find("systemVendor")) is None:
        system.insert(0, vendor := Element("systemVendor"))
    kept = Element("userParameterString")
    SubElement(kept, "name").text, SubElement(kept, "value").text = _TRUE_VENDOR, vendor.text
    parameters.insert(sum(each.tag != "userParameterBase64" for each in parameters), kept)
    vendor.text = "SIEMENS"
    in_order = {tag: sections[tag] for tag in _SECTIONS if tag in sections} | sections
    return header.model_copy(update={"vendor": vendor.text, "mrd_xml": xml.join_sections(in_order)})


def true_header(header_xml: str) -> str | None:
    """The header as it was before `AsSiemens` renamed it, or None if that did not."""
    if _TRUE_VENDOR not in header_xml:
        return None
    sections = xml.header_sections(header_xml)
    vendors = [
        each for system in sections.get("acquisitionSystemInformation", []) for each in system.iter("systemVendor")
    ]
    for parameters in sections.get("userParameters", []):
        for kept in parameters:
            if kept.findtext("name") == _TRUE_VENDOR and vendors:
                vendors[0].text = kept.findtext("value")
                parameters.remove(kept)
                return xml.join_sections(sections if len(parameters) else sections | {"userParameters": []})
    return None
