"""A module with the habit of python-ismrmrd-server's template: it turns k-space, and tells the scanner to keep that."""

import ismrmrd
import numpy as np

SKIPPED = ismrmrd.ACQ_IS_NOISE_MEASUREMENT, ismrmrd.ACQ_IS_PHASECORR_DATA


def process(connection, config, header):
    options = config["parameters"] if isinstance(config, dict) else {}
    lines = []
    for item in connection:
        if isinstance(item, ismrmrd.Acquisition) and not any(map(item.is_flag_set, SKIPPED)):
            lines.append(item)
            if item.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE):
                connection.send_image(
                    image_of(lines, header.encoding[0], options.get("turns", True), options.get("keeps", True))
                )
                lines = []


def image_of(lines, encoding, turns, keeps):
    size, wanted = encoding.encodedSpace.matrixSize, encoding.reconSpace
    kspace = np.zeros((lines[0].active_channels, size.y, size.x), np.complex64)
    for line in lines:
        kspace[:, line.idx.kspace_encode_step_1] = line.data
    coils = np.fft.fftshift(np.fft.ifft2(np.flip(kspace, (1, 2)) if turns else kspace), (1, 2))
    start = size.x // 2 - wanted.matrixSize.x // 2
    pixels = np.linalg.norm(coils, axis=0)[:, start : start + wanted.matrixSize.x].astype(np.float32)
    image = ismrmrd.Image.from_array(pixels, acquisition=lines[0], transpose=False)
    image.slice, image.repetition = lines[0].idx.slice, lines[0].idx.repetition
    image.field_of_view = wanted.fieldOfView_mm.x, wanted.fieldOfView_mm.y, wanted.fieldOfView_mm.z
    image.attribute_string = ismrmrd.Meta({"Keep_image_geometry": 1} if keeps else {}).serialize()
    return image
