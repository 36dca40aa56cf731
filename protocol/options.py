"""Typed settings and parameters, read the way people type them."""

import re
from collections.abc import Mapping
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from protocol.errors import InputError, unknown_name

_FRACTION = re.compile(r"(\d+(?:\.\d+)?)\s*/\s*(0*[1-9]\d*)")


class Options(BaseModel):
    """A frozen set of named values. Give each field a default, bounds and a description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], kind: str) -> Self:
        """Validate `values`; `kind` is what error messages call them, such as "setting"."""
        given = canonical_keys(values, kind)
        for name in given:
            if name not in cls.model_fields:
                raise unknown_name(kind, name, cls.model_fields, field=name)
        try:
            return cls(**{name: _typed(v, cls.model_fields[name].annotation) for name, v in given.items()})
        except ValidationError as error:
            raise _explain(error, given, kind) from None

    @classmethod
    def describe(cls) -> dict[str, Any]:
        """The JSON schema of each field, by name."""
        return cls.model_json_schema().get("properties", {})


def canonical_keys(values: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """`values` keyed in lower case with underscores."""
    canonical: dict[str, Any] = {}
    for key, value in values.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name in canonical:
            raise InputError(f"the {kind} {name[:80]!r} is given twice", name)
        canonical[name] = value
    return canonical


def first_problem(error: ValidationError) -> str:
    """Where and why validation failed, without the input, which may hold subject fields."""
    problem = error.errors(include_input=False)[0]
    place = ".".join(str(part) for part in problem["loc"])
    reason = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {reason}" if place else reason


def _typed(value: Any, annotation: Any) -> Any:
    """Turn typed text such as `6/8`, `None` or `Golden` into what the field expects."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    kinds = [annotation, *get_args(annotation)]
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    for choice in choices:
        if str(choice).lower() == text.lower():
            return choice
    if type(None) in kinds and text.lower() in ("", "none", "null", "auto"):
        return None
    if any(get_origin(kind) is tuple for kind in kinds) and "," in text:
        return [part.strip() for part in text.strip("()[]").split(",")]
    if str not in kinds and (fraction := _FRACTION.fullmatch(text)):
        return float(fraction[1]) / float(fraction[2])
    return text


def _explain(error: ValidationError, given: Mapping[str, Any], kind: str) -> InputError:
    problem = error.errors()[0]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    if not problem["loc"]:
        return InputError(first_problem(error))
    name = str(problem["loc"][0])
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return InputError(f"{kind} {name}={str(given.get(name))[:80]}: {reason}", name)
