"""`recon-server train`."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
