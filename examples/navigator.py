"""Keeps a coronal shot only while the diaphragm is where it was in the first, and asks for the others again."""

from collections.abc import Iterator

from recon_server import Feedback, Image


def navigator(shots: Iterator[Image], left_mm: float = -44, window_mm: float = 2) -> Iterator[Image | Feedback]:
    reference_mm = None
    for shot in shots:
        pixels, pixel_mm = shot.data[0, 0], shot.header["field_of_view"][1] / shot.data.shape[2]
        beam = pixels[len(pixels) * 3 // 8 : len(pixels) * 5 // 8, pixels.shape[1] // 2 + round(left_mm / pixel_mm)]
        dome_mm = pixel_mm * (beam < beam.max() / 2).sum()  # the length of dark lung above the liver
        reference_mm = dome_mm if reference_mm is None else reference_mm
        yield shot if abs(dome_mm - reference_mm) <= window_mm else Feedback(repeat=True, values={"dome_mm": dome_mm})
