"""The messages whose bytes stand in docs/reference/protocol.md."""

import numpy as np

from protocol.data import Gradients
from protocol.header import Encoding, ScanHeader, Space
from protocol.messages import Accept, End, Finish, Open

SPACE = Space(matrix=(4, 2, 1), fov_m=(0.25, 0.25, 0.5))
EXAMPLES = [
    Open("a1", ScanHeader(encodings=(Encoding(encoded=SPACE, recon=SPACE),)), "fft"),
    Accept(1 << 24),
    Gradients(np.array([[[0, 0.5], [0, -0.25]]], np.float32), raster_s=0.5, adc_start_s=0.0, first=7),
    Finish(256),
    End("done"),
]
