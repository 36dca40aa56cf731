"""Plain functions as algorithms and image steps."""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from types import CodeType
from typing import Any

from pydantic import create_model

from protocol.data import Image
from protocol.errors import InputError
from protocol.feedback import Feedback
from protocol.support.options import Options
from recon_server.algorithms.interface import Algorithm, Apply, Estimate
from recon_server.frame import Frame
from recon_server.images.steps.interface import ImageStep, Returned
from recon_server.parameters import CommonParameters

_PARAMETER_TYPES = {"bool": bool, "int": int, "float": float, "str": str}


def as_plugin(given: object) -> Algorithm | ImageStep:
    """A function takes a Frame, unless its argument is annotated as an Image. Its keywords become parameters.

    A generator takes the frames of a series, or its images if it is annotated as an Iterator of those.
    """
    if isinstance(given, Algorithm | ImageStep):
        return given
    if not callable(given):
        raise InputError(
            f"the algorithm is of type {type(given).__name__}; expected a name, a function or an Algorithm", "algorithm"
        )
    function = getattr(given, "func", given)  # of a partial
    name = getattr(function, "__name__", type(function).__name__).strip("<>_").lower().replace("_", "-")
    summary = (inspect.getdoc(function) or "A plain function").splitlines()[0].rstrip(".")
    if (takes := argument_type(given)) is None:
        raise InputError(f"{name} must take one argument, a Frame, and have defaults for all others", "algorithm")
    steers = _mentions_feedback(function)
    if takes in ("Image", "Images"):
        return ImageStep(
            name, summary, partial(_apply_step, given), _keywords(given), across_time=takes == "Images", steers=steers
        )
    generates = inspect.isgeneratorfunction(function) or inspect.isgeneratorfunction(type(function).__call__)
    in_order = takes == "Frames" or generates
    calibrate = partial(_calibrate, given, _in_order if in_order else _apply)
    return Algorithm(
        name,
        summary,
        calibrate,
        _keywords(given),
        cartesian=None,
        fills_kspace=True,
        across_time=in_order,
        steers=steers,
    )


def argument_type(function: Callable[..., Any]) -> str | None:
    """The type name of its first argument, with an s for an iterator of those, and "" if it is not annotated.

    None if the function cannot be called with one argument.
    """
    try:
        signature = inspect.signature(function)
        signature.bind(None)
    except (TypeError, ValueError):
        return None
    return _type_name(next(iter(signature.parameters.values())))


def _mentions_feedback(function: Callable[..., Any]) -> bool:
    """Whether it, or other code in its module, names Feedback. Only then does a scanner wait for its answers."""
    function = inspect.unwrap(function if inspect.isroutine(function) else type(function).__call__)
    scope = getattr(function, "__globals__", {})
    return any(each is Feedback for each in scope.values()) or any(
        _names_feedback(each.__code__)
        for each in (getattr(function, "__func__", function), *scope.values())
        if inspect.isfunction(each) and each.__globals__ is scope
    )


def _names_feedback(code: CodeType) -> bool:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return Feedback.__name__ in (*code.co_names, *code.co_freevars) or any(map(_names_feedback, inner))


def _type_name(argument: inspect.Parameter) -> str:
    if argument.annotation is argument.empty:
        return ""
    if series := re.search(
        r"\b(?:Iterator|Iterable|Generator)\[\W*(?:\w+\W+)*?(Frame|Image)\b", str(argument.annotation)
    ):
        return series[1] + "s"
    return re.sub(r".*\.", "", getattr(argument.annotation, "__name__", str(argument.annotation)))


def _keywords(function: Callable[..., Any]) -> type[Options]:
    fields: dict[str, Any] = {}
    for name, argument in list(inspect.signature(function).parameters.items())[1:]:
        default, reserved = argument.default, name.startswith("_") or name in CommonParameters.model_fields
        if default is argument.empty or reserved or name != name.lower() or hasattr(Options, name):
            continue
        if kind := _PARAMETER_TYPES.get(_type_name(argument)):
            fields[name] = (kind | None if default is None else kind, default)
        elif isinstance(default, bool | str):
            fields[name] = (type(default), default)
        elif isinstance(default, int | float | None):  # `weight=1` does not rule out 0.5
            fields[name] = (int | float | None if default is None else int | float, default)
    return create_model("Parameters", __base__=Options, **fields)


def _calibrate(function: Callable[..., Any], call: Callable[..., Any], first: Frame, parameters: Options) -> Apply:
    return partial(call, partial(function, **dict(parameters)), first.reference)


def _apply(function: Callable[[Frame], Estimate], reference: Any, frame: Frame) -> Estimate:
    """A function has no calibration of its own, so every frame gets the reference that came with the first."""
    return function(frame if reference is None else replace(frame, reference=reference))


def _in_order(
    function: Callable[..., Iterator[Estimate]], reference: Any, frames: Iterator[Frame]
) -> Iterator[Estimate]:
    return function(frames if reference is None else (replace(frame, reference=reference) for frame in frames))


def _apply_step(function: Callable[..., Returned], image: Image | Iterator[Image], parameters: Options) -> Returned:
    return function(image, **dict(parameters))
