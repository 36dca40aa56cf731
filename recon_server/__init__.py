"""The reconstruction side: `reconstruct` for arrays, and the types that an algorithm is written with."""

from typing import TYPE_CHECKING

from protocol.errors import InputError
from protocol.lazy import lazy_attributes

if TYPE_CHECKING:
    from protocol.options import Options
    from recon_server.algorithms.interface import Algorithm, Estimate, Frame
    from recon_server.api import reconstruct
    from recon_server.pipeline.reconstruction import Reconstruction

__all__ = ["Algorithm", "Estimate", "Frame", "InputError", "Options", "Reconstruction", "reconstruct"]

__getattr__ = lazy_attributes(
    __name__,
    {
        "Algorithm": "recon_server.algorithms.interface",
        "Estimate": "recon_server.algorithms.interface",
        "Frame": "recon_server.algorithms.interface",
        "Options": "protocol.options",
        "Reconstruction": "recon_server.pipeline.reconstruction",
        "reconstruct": "recon_server.api",
    },
)
