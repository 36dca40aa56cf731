"""The log of the server and of its workers."""

import logging

from protocol.errors import printable


class _Unforgeable(logging.Formatter):
    """A traceback may quote a client's text. So only an entry's first line starts at the margin."""

    def format(self, record: logging.LogRecord) -> str:
        return "\n    | ".join(printable(line, len(line)) for line in super().format(record).rstrip().split("\n"))


def log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Unforgeable("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler])
