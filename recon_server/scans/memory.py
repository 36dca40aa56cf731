"""The server's memory budget, which its scans share."""

import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from protocol import limits
from protocol.errors import InputError, ScanError, ScanInterruptedError

_DEFAULT_SHARE = 0.75
_UNKNOWN_MACHINE_BYTES = 16 << 30
_TICK_S = 0.2
_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:([KMGT])(?:i?B)?|(%))", re.IGNORECASE)
_CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}


def budget_bytes(text: str | None) -> int:
    """From `--memory`, such as 8G or 50%."""
    if text is None:
        return int(_DEFAULT_SHARE * available_bytes())
    if not (match := _SIZE.fullmatch(text.strip())) or not float(match[1]):
        raise InputError(f"--memory takes a size with its unit, such as 8G, 500M or 50%, not {text!r}")
    unit = available_bytes() / 100 if match[3] else 1024 ** ("KMGT".index(match[2].upper()) + 1)
    return int(float(match[1]) * unit)


def available_bytes() -> int:
    """The machine's memory, or the limit of the container or service that the process runs in."""
    found = []
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        for _, controller, group in (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()):
            if controller in _CGROUPS:
                (root, name), own = _CGROUPS[controller], Path(group.lstrip("/"))
                for folder in own, *own.parents:
                    with suppress(OSError, ValueError):  # "max" means no limit
                        found.append(int((root / folder / name).read_text()))
    return min(found, default=_UNKNOWN_MACHINE_BYTES)


class MemoryBudget:
    def __init__(self, total: int) -> None:
        self.total = total
        self.changed = threading.Condition()
        self.accounts: list[Account] = []  # oldest first


class Account:
    """One scan's share. Asking for more waits for other scans, or for this one's own frames, to give some back."""

    def __init__(self, budget: MemoryBudget, while_waiting: Callable[[bool], None]) -> None:
        """`while_waiting` is told whether other scans are the cause, and may raise to give up."""
        self._budget, self._while_waiting = budget, while_waiting
        self.total = budget.total
        self._reserved = 0  # for a typical frame, claimed up front so that scans do not starve each other halfway
        self._held: dict[str, int] = {}
        self._in_flight = 0  # claimed for frames that are being reconstructed
        self._worker_bytes = 0
        self._waiting = False
        with budget.changed:
            budget.accounts.append(self)

    def reserve(self, nbytes: int) -> None:
        self._change(0, min(nbytes, self.total))

    def hold(self, purpose: str, nbytes: int) -> None:
        """Set how much the scan keeps for `purpose`, such as its calibrations."""
        if nbytes != self._held.get(purpose, 0):
            self._change(nbytes - self._held.get(purpose, 0), self._reserved, purpose)

    def claim(self, nbytes: int) -> None:
        self._change(nbytes, self._reserved)

    def count_worker(self, nbytes: int) -> str | None:
        """Memory that users' code has already taken. If that overdraws the budget, the largest worker is told so."""
        with self._budget.changed:
            self._worker_bytes, accounts = nbytes, self._budget.accounts
            overdrawn = sum(each._kept() for each in accounts) > self.total
            if overdrawn and all(each._worker_bytes <= nbytes for each in accounts):
                return f"the server's budget of {self.total / limits.MIB:,.0f} MiB (recon-server serve --memory)"
            return None

    def release(self, nbytes: int) -> None:
        with self._budget.changed:
            self._in_flight -= nbytes
            self._budget.changed.notify_all()

    def close(self) -> None:
        with self._budget.changed:
            self._budget.accounts.remove(self)
            self._budget.changed.notify_all()

    def _kept(self) -> int:
        return sum(self._held.values()) + self._worker_bytes

    def _usage(self, more: int = 0) -> int:
        return max(self._reserved, self._kept() + self._in_flight + more)

    def _change(self, more: int, reserved: int, purpose: str | None = None) -> None:
        budget = self._budget
        while True:
            with budget.changed:
                self._require_within_budget(more)
                others = [other for other in budget.accounts if other is not self and other._usage()]
                wanted = max(reserved, self._usage(more))
                self._waiting = wanted > max(self._usage(), budget.total - sum(other._usage() for other in others))
                if not self._waiting:
                    self._reserved = reserved
                    if purpose:
                        self._held[purpose] = self._held.get(purpose, 0) + more
                    else:
                        self._in_flight += more
                    return
                holders = [each for each in budget.accounts if each._usage()]
                # If every scan is waiting and none has a frame to finish, the youngest gives up.
                if holders[-1] is self and all(each._waiting and not each._in_flight for each in holders):
                    raise ScanInterruptedError("the server's memory is taken by scans that began earlier")
                blocked_by_others = not self._in_flight
                budget.changed.wait(_TICK_S)
            self._while_waiting(blocked_by_others)

    def _require_within_budget(self, more: int) -> None:
        if (least := self._kept() + more) > self.total:
            worker = f", of which its plug-ins have taken {self._worker_bytes / limits.MIB:,.0f} MiB of memory"
            raise (ScanError if 2 * self._worker_bytes > least else InputError)(
                f"the scan needs about {least / limits.MIB:,.0f} MiB{worker * bool(self._worker_bytes)}, and the "
                f"server's whole budget is {self.total / limits.MIB:,.0f} MiB (recon-server serve --memory)"
            )
