"""A preset played once for each of several inversion times, echo times or flip angles, as the contrasts of one scan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, GetCoreSchemaHandler, WithJsonSchema

from protocol.errors import InputError
from protocol.header import Limit
from scanner_sim.sequences.cartesian import CartesianSequence, CartesianSettings
from scanner_sim.sequences.interface import ReadoutGroup, Sequence

S = TypeVar("S", bound=CartesianSettings)


def _as_list(value: Any) -> Any:
    """Accept one value, too. None is 0, so the comma of `0,005` was a decimal one."""
    values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
    if any(isinstance(each, bool) for each in values):
        raise ValueError("it should be a number")
    return [f"0.{values[1]}"] if len(values) == 2 and values[0] == "0" else values


@dataclass(frozen=True)
class OneOrMore:
    """Marks a setting of the type tuple[float, ...] that takes positive numbers up to `most`. A form offers one."""

    most: float

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        values = Annotated[
            tuple[Annotated[float, Field(gt=0, le=self.most)], ...],
            Field(min_length=1, max_length=32),
            BeforeValidator(_as_list),
            WithJsonSchema({"type": "number", "exclusiveMinimum": 0, "maximum": self.most}),
        ]
        return handler.generate_schema(values)


def in_turn(design: Callable[[S], CartesianSequence], settings: S, *names: str) -> Sequence:
    """One of the settings in `names` may list several values. `design` gets one of each."""
    listed = [name for name in names if np.size(getattr(settings, name)) > 1]
    if not listed:
        return design(settings)
    if len(listed) > 1:
        raise InputError(f"only one of {' and '.join(listed)} can list several values", listed[0])
    parts = [design(settings.model_copy(update={listed[0]: (value,)})) for value in getattr(settings, listed[0])]
    if len(parts[0].te_s) > 1:
        raise InputError(f"several values of {listed[0]} need one echo, since both count as contrasts", listed[0])
    return ContrastSeries(parts)


class ContrastSeries:
    makes_images = True

    def __init__(self, parts: list[CartesianSequence]) -> None:
        self._parts, first = parts, parts[0]
        self.diagram, self.triggered = first.diagram, first.triggered
        self.warnings = tuple(text for part in parts for text in part.warnings)
        self.notes = tuple(text for part in parts for text in part.notes)
        self.readout_count = len(parts) * (first.readout_count - first.prescan_count) + first.prescan_count
        encoding, flips_deg = first.header.encoding, tuple(part.flip_angle_deg for part in parts)
        limits = encoding.limits | {"contrast": Limit(maximum=len(parts) - 1)}
        self.header = first.header.model_copy(
            update={
                "encodings": (encoding.model_copy(update={"limits": limits}),),
                "te_s": tuple(part.te_s[0] for part in parts),
                "ti_s": tuple(time_s for part in parts for time_s in part.ti_s),
                "flip_angles_deg": flips_deg if len(set(flips_deg)) > 1 else (),
            }
        )

    def readout_groups(self) -> Iterator[ReadoutGroup]:
        start_s = yield from self._parts[0].opening()
        for contrast, part in enumerate(self._parts):
            start_s = yield from part.frames_from(start_s, contrast, ends_scan=part is self._parts[-1])
