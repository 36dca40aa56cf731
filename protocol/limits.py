"""Bounds on what a peer or a file may ask for, checked before anything is allocated."""

from protocol.errors import InputError

MIB = 1 << 20

MESSAGE_BYTES = 256 * MIB
HEADER_BYTES = 4 * MIB
HEADER_NESTING = 32
MATRIX = 8192
IMAGE_VOXELS = 1 << 27
COILS = 256
COIL_IMAGES_BYTES = 2048 * MIB  # of one 2D frame; the algorithms need a few times that
OPEN_FRAMES = 4096
SCAN_MEMORY_BYTES = 8192 * MIB
CONCURRENT_SCANS = 64

CREDIT_BYTES = 16 * MIB
HEARTBEAT_S = 1.0
SILENCE_S = 30.0  # after which the server frees a scan
MRD_IDLE_S = 600.0  # longer, since MRD has no heartbeat and scanners pause between breath-holds
PLUGIN_CALL_S = 3600.0  # by default, after which a call of a user's code counts as hung
RESUME_TIMEOUT_S = 30.0  # by default, after which the client gives up


def require_at_most(what: str, value: int, limit: int) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,}; the limit is {limit:,}")


WAVEFORMS = 4096  # that are kept for a frame that has not begun
