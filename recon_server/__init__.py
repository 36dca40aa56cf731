"""The reconstruction side: `reconstruct` for arrays, and the types that an algorithm is written with."""

from typing import TYPE_CHECKING

from protocol.errors import InputError
from protocol.support.lazy import lazy_attributes

if TYPE_CHECKING:
    from protocol.data import Image
    from protocol.feedback import Feedback
    from protocol.support.options import Options
    from recon_server.algorithms.interface import Algorithm, Estimate
    from recon_server.api import reconstruct
    from recon_server.frame import Frame
    from recon_server.images.reconstruction import Reconstruction
    from recon_server.images.steps.interface import ImageStep

__all__ = [
    "Algorithm",
    "Estimate",
    "Feedback",
    "Frame",
    "Image",
    "ImageStep",
    "InputError",
    "Options",
    "Reconstruction",
    "reconstruct",
]

__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "Algorithm": "recon_server.algorithms.interface",
        "Estimate": "recon_server.algorithms.interface",
        "Feedback": "protocol.feedback",
        "Frame": "recon_server.frame",
        "Image": "protocol.data",
        "ImageStep": "recon_server.images.steps.interface",
        "Options": "protocol.support.options",
        "Reconstruction": "recon_server.images.reconstruction",
        "reconstruct": "recon_server.api",
    },
)
