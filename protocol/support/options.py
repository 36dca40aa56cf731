"""Typed settings and parameters, read the way people type them."""

import os
import re
import unicodedata
from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo

from protocol.errors import InputError, first_problem, unknown_name

_FRACTION = re.compile(r"([-+]?\d+(?:\.\d+)?)\s*[/\u2044]\s*(0*[1-9]\d*)")
_PERCENT = re.compile(r"(\d+(?:\.\d+)?)\s*%")
_EXPONENT = re.compile(r"\d+(?:\.\d+)?[eE]\+?\d{1,2}")
# Not 1,000, whose comma may separate thousands.
_DECIMAL_COMMA = re.compile(r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_NUMBERS = {int, float, type(None)}
# By the ending of a name: its unit, and the factors to the units that scanners show, such as ms.
_SI_UNITS = {
    "_t_per_m": ("T/m", [1e3]),
    "_per_m": ("", []),
    "_per_s": ("", []),
    "_m": ("metres", [1e3]),
    "_s": ("seconds", [1e3, 1e6]),
}
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019", "\u201e\u201c")


class Options(BaseModel):
    """A frozen set of named values. Give each field a default, bounds and a description."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], kind: str) -> Self:
        """Validate `values`; `kind` is what error messages call them, such as "setting"."""
        given = canonical_keys(values, kind)
        for name in given:
            if name not in cls.model_fields:
                raise unknown_name(kind, name, cls.model_fields, field=name)
            if isinstance(given[name], bool) and _kinds(cls.model_fields[name].annotation) <= _NUMBERS:
                raise InputError(f"{kind} {name}={given[name]}: it should be a number", name)
        try:
            return cls(**{name: _typed(v, cls.model_fields[name].annotation) for name, v in given.items()})
        except ValidationError as error:
            raise _explain(error, cls.model_fields, given, kind) from None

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


def unquoted(text: str) -> str:
    """Without the quotes that Windows' shell leaves in, or that a word processor curled."""
    text = text.strip()
    return text[1:-1].strip() if len(text) > 1 and text[0] + text[-1] in _QUOTES else text


def _kinds(annotation: Any) -> set[Any]:
    """The types that a field may take."""
    if get_origin(annotation) is Annotated:
        return _kinds(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return set().union(*map(_kinds, get_args(annotation)))
    return {annotation}


def _typed(value: Any, annotation: Any) -> Any:
    """Turn typed text such as `6/8`, `None` or `Golden` into what the field expects."""
    if isinstance(value, os.PathLike) and _kinds(annotation) - {type(None)} == {str}:
        return os.fspath(value)
    if not isinstance(value, str):
        return value
    text, kinds = unquoted(value), _kinds(annotation)
    for choice in (choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)):
        if str(choice).lower().replace("_", "-") == text.lower().replace("_", "-"):
            return choice
    if type(None) in kinds and text.lower() in ("", "none", "null", "auto"):
        return None
    if str in kinds:
        return text
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if any(get_origin(kind) is tuple for kind in kinds):
        # Spaces separate, except around the x of a size.
        parts = re.split(r"\s*[,;]\s*|(?<=\d)\s+(?=[-+.\d])", text.strip("()[] "))
        return [_number(part) for part in parts] if len(parts) > 1 else _number(parts[0])
    return _number(text)


def _number(text: str) -> float | str:
    """The forms of a number that pydantic does not read."""
    if fraction := _FRACTION.fullmatch(text):
        return float(fraction[1]) / float(fraction[2])
    if percent := _PERCENT.fullmatch(text):
        return float(percent[1]) / 100
    return float(text.replace(",", ".")) if _DECIMAL_COMMA.fullmatch(text) or _EXPONENT.fullmatch(text) else text


def _explain(
    error: ValidationError, fields: Mapping[str, FieldInfo], given: Mapping[str, Any], kind: str
) -> InputError:
    problem = error.errors()[0]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    if not problem["loc"]:
        return InputError(first_problem(error))
    name = str(problem["loc"][0])
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] in ("missing", "too_long", "too_short", "tuple_type") and name in given:
        sizes = [len(get_args(k)) for k in _kinds(fields[name].annotation) if ... not in get_args(k)]
        reason = f"it needs {max(sizes)} values, separated by commas" if any(sizes) else reason
    return InputError(f"{kind} {name}={str(given.get(name))[:80]}: {reason}{_unit_hint(name, error)}", name)


def _unit_hint(name: str, error: ValidationError) -> str:
    """A hint for a value that is out of range in SI units, and would be in range as mm, ms or the like."""
    problem = error.errors()[0]
    unit, factors = next((units for ending, units in _SI_UNITS.items() if name.endswith(ending)), ("", []))
    bound = next((abs(value) for key, value in problem.get("ctx", {}).items() if key in ("le", "lt", "ge", "gt")), 0)
    for factor in factors if bound else []:
        if abs(value := float(problem["input"])) / factor <= bound < abs(value):
            return f"; the unit is {unit} (did you mean {value / factor:g}?)"
    return ""
