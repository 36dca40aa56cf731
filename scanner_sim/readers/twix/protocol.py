"""What is used of a Siemens protocol. No free text is ever taken out, since it may name the subject.

Values are looked up in the text, since twixtools' parser builds each array up to whatever index a file names.
"""

import math
import re
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

_SECTION = re.compile(rb"(\w{4,44})\0(.{4})", re.DOTALL)
_MOST_SECTIONS = 64
_NUMBERS_AND_TEXT = r'<Param(?:Bool|Long|Double|String)\."{}">\s*+\{{([^}}]*+)'
_VALUE = r"\{\s*+([-+.\deE]*+)\s*+\}\s*+"  # an empty one is zero
_COIL_ELEMENT = r'\{\s*+\{\s*+"[^"\n]*+"\s*+\}\s*+' + 3 * _VALUE + r"\}\s*+"  # name, FFT scale, and the factor
_COMPLEX = r"\{\s*+" + 2 * _VALUE + r"\}\s*+"
_LONGEST_TABLE = 1 << 16
_ATTRIBUTE = re.compile(r"<Precision>\s*+\d*|<\w*+>[^\n]*")


class SiemensProtocol:
    def __init__(self, stored: bytes) -> None:
        """`stored` holds its own length, the number of sections, and then each section's name, length and text."""
        self._sections: dict[str, str] = {}
        position = 8
        for _ in range(min(int.from_bytes(stored[4:8], "little"), _MOST_SECTIONS)):
            if not (found := _SECTION.search(stored, position, position + 48)):
                break
            position = found.end() + struct.unpack("<I", found[2])[0]
            self._sections[found[1].decode()] = stored[found.end() : position].decode("latin-1")

    def _values(self, *paths: str) -> Iterator[str]:
        """A path is a section and a name with dots, where a number is an index."""
        for path in paths:
            section, name, *rest = path.split(".")
            text = self._sections.get(section, "")
            if stated := _last(_NUMBERS_AND_TEXT.format(name), text):  # in the XProtocol format
                value = _ATTRIBUTE.sub("", stated[1]).replace('"', "").strip()
                if not rest:
                    yield value
                elif rest[0].isdigit():
                    yield from value.split()[int(rest[0]) :][:1]
            else:  # in the ASCCONV format
                key = re.escape(name + "".join(f"[{part}]" if part.isdigit() else f".{part}" for part in rest))
                if stated := _last(rf"\n[ \t]*+{key}[ \t]*+=[ \t]*+(\S*)", text):
                    yield stated[1].strip('"')

    def number(self, *paths: str) -> float:
        """The value at the first of the dotted paths that has one. Siemens leaves out what is zero."""
        for value in self._values(*paths):
            with suppress(ValueError, OverflowError):
                number = float.fromhex(value) if value.startswith("0x") else float(value)
                if number and math.isfinite(number):
                    return number
        return 0.0

    def correction_factors(self, coils: int) -> np.ndarray | None:
        """(coil,): what brings a readout flagged RAWDATACORRECTION to the gain of the others. None if not stated."""
        for table in self._correction_tables(coils):
            with suppress(ValueError), np.errstate(over="ignore"):
                factors = np.array([complex(float(real or 0), float(imag or 0)) for real, imag in table], np.complex64)
                if len(factors) == coils and factors.all() and np.isfinite(factors).all():
                    return factors
        return None

    def _correction_tables(self, coils: int) -> Iterator[list[tuple[str, str]]]:
        """Software versions keep the factors in an ASCCONV array, an XProtocol array, or the list of coil elements."""
        text = self._sections.get("MeasYaps", "")
        found = re.findall(r"axRawDataCorrectionFactor\[0\]\[(\d++)\]\.d(Re|Im)[ \t]*+=[ \t]*+(\S++)", text)
        stated = {(coil, part): value for coil, part, value in found}
        yield [(stated.get((str(coil), "Re"), ""), stated.get((str(coil), "Im"), "")) for coil in range(coils)]
        for name, entry in ('"axRawDataCorrectionFactor"', _COMPLEX), ('"dRawDataCorrectionFactorIm"', _COIL_ELEMENT):
            for section in "Meas", "Config":
                text = self._sections.get(section, "").partition(name)[2][:_LONGEST_TABLE]
                # The values follow the declarations, and end before the next parameter.
                text = re.split(r'<Param\w++\."(?!dRe"|dIm"|")', text, maxsplit=1)[0]
                for run in re.finditer(f"(?:{entry})++", text):  # one for each selection of coils
                    yield [values[-2:] for values in re.findall(entry, run[0]) if any(values)]

    def _match(self, pattern: str, *paths: str) -> str | None:
        found = (re.search(pattern, value, re.IGNORECASE) for value in self._values(*paths))
        return next((match[0] for match in found if match), None)

    @property
    def is_pulseq(self) -> bool:
        names = "MeasYaps.tSequenceFileName", "Meas.tSequenceFileName", "Config.SequenceFileName"
        return bool(self._match("pulseq|pulsq", *names) or self.sequence_hash)

    @property
    def sequence_hash(self) -> str | None:
        """The Pulseq interpreter records the signature of the file that it played."""
        names = (f"{section}.tSequenceVariant" for section in ("Dicom", "Meas", "MeasYaps", "Config"))
        found = self._match(r"\b[0-9a-f]{32,64}\b", *names)
        return found and found.lower()

    @property
    def patient_position(self) -> str | None:
        found = self._match(r"^[HF]F(S|P|DR|DL)$", "Config.PatientPosition", "Dicom.tPatientPosition")
        return found and found.upper()

    @property
    def field_t(self) -> float | None:
        return self.number("Meas.flMagneticFieldStrength", "Dicom.flMagneticFieldStrength") or None

    @property
    def multiband_factor(self) -> int:
        return int(self.number("MeasYaps.sSliceAcceleration.lMultiBandFactor")) or 1

    @property
    def dwell_us(self) -> float:
        return self.number("MeasYaps.sRXSPEC.alDwellTime.0") / 1e3


def _last(pattern: str, text: str) -> re.Match[str] | None:
    return next(iter(deque(re.finditer(pattern, text), 1)), None)
