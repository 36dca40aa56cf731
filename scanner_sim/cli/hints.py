"""Hints for the usual slips on the command line."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from protocol.errors import InputError

_RAW_ENDINGS = (".cfl", ".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd")


def warn_of_ending(raw_file: Path | None) -> None:
    if raw_file and raw_file.suffix.lower() not in _RAW_ENDINGS:
        print(
            f"warning: --save-raw writes MRD in HDF5, under any name but .cfl; {raw_file.stem}.h5 would say so. "
            "For images, use --out",
            file=sys.stderr,
        )


@contextmanager
def hinting_at_flags(sequence: str, settings: Mapping[str, str], parameters: Mapping[str, str]) -> Iterator[None]:
    """Settings belong to the scanner and go with -s; parameters belong to the algorithm and go with -p."""
    try:
        yield
    except InputError as error:
        name = error.field or ""
        if str(error).startswith("unknown") and name in parameters and name in _setting_names(sequence):
            raise InputError(f"{name} is a setting, not a parameter: use -s {name}={parameters[name]}", name) from None
        if str(error).startswith("unknown setting") and name in settings:
            raise InputError(f"{error}. An algorithm's parameters go with -p", name) from None
        raise


def _setting_names(sequence: str) -> set[str]:
    from scanner_sim.requests import settings_of

    with suppress(InputError):
        return set(settings_of({".seq": "pulseq", ".toml": "gre"}.get(Path(sequence).suffix, sequence)).model_fields)
    return set()
