"""MRD's HDF5 file of images, which keeps them as they came: type, channels, header and attributes."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import ismrmrd

from protocol.header import ScanHeader
from protocol.mrd import xml
from protocol.mrd.schema import valid_header
from scanner_sim.exports.stack import Stack


def write_mrd(path: Path, stacks: Sequence[Stack], header: ScanHeader) -> None:
    with closing(ismrmrd.Dataset(str(path))) as dataset:
        dataset.write_xml_header(valid_header(header).encode())
        for stack in stacks:
            # A group holds images of one shape and type.
            for part, alike in enumerate(stack.split(lambda image: (image.data.shape, image.data.dtype))):
                for image in alike:
                    record, attributes = image.sized_header(), xml.format_meta(image.meta)
                    record["attribute_string_len"] = len(attributes)
                    stored = ismrmrd.Image(record.tobytes(), attributes)
                    stored.data[:] = image.data
                    dataset.append_image(f"image_{stack.index}" + (f"_{part + 1}" if part else ""), stored)
