"""What the scanner and the server agree on. The wire format is public; these modules are not."""

from protocol.errors import InputError, ScanError, SpinwireError

__all__ = ["InputError", "ScanError", "SpinwireError"]
