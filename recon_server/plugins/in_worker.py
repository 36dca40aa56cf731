"""What a worker process does with users' code. `isolation.py` is the server's side of it."""

import dataclasses
import pickle
import queue
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from protocol.errors import InputError, ScanError, SpinwireError
from protocol.messages import Open
from recon_server.algorithms.interface import Algorithm, ReadWeights, require_series
from recon_server.frame import Frame
from recon_server.images.steps.interface import ImageStep
from recon_server.plugins import registry
from recon_server.plugins.files import PluginFile

Event = tuple[Literal["wants", "gives", "ends"], Any]

_OURS = ("protocol", "recon_server")
_NOT_THE_USERS = (
    "<",
    *(f"{Path(__file__).parents[2] / package}/" for package in _OURS),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
_COPIED = "<dynamic-code>"  # cloudpickle's name for every file

_kept: dict[str, Any] = {}  # what the server refers to by key
_loaded: dict[Path, InputError | None] = {}
_loading = threading.Lock()


class UsersCodeError(ScanError):
    """`details` has the traceback, for the server's log."""

    details = ""


class NotKeptError(Exception):
    """The object was made in another process."""


def place(frames: Iterable[Sequence[Any]]) -> str:
    """The user's own line, as the end of a message. A frame is a file, a line and a function, innermost first."""
    for file, line, function, *_ in frames:
        if file == _COPIED:
            return f", at line {line}, in {function}"
        if not file.startswith(_NOT_THE_USERS):
            return f", at line {line} of {Path(file).name}"
    return ""


def guarded(name: str, forgotten: Sequence[str], function: Callable[..., Any], *arguments: Any) -> Any:
    """Whatever is raised becomes an error that the server can unpickle, and that no client takes as cause to resume."""
    try:
        for key in forgotten:
            _kept.pop(key, None)
        return function(*arguments)
    except NotKeptError:
        raise
    except InputError as error:
        raise InputError(str(error), error.field if isinstance(error.field, str) else None) from None
    except SpinwireError as error:
        raise ScanError(str(error)) from None
    except BaseException as error:
        where = place(map(tuple, reversed(traceback.extract_tb(error.__traceback__))))
        failure = UsersCodeError(f"{name} failed with {type(error).__name__}{f': {error}'.rstrip(': ')}{where}")
        failure.details = "".join(traceback.format_exception(error))
        raise failure from None
    finally:
        for output in sys.stdout, sys.stderr:
            with suppress(Exception):
                output.flush()


def load(files: Sequence[PluginFile]) -> None:
    """Runs them as the server did. One that fails this time matters only to a scan that asks for it."""
    with _loading:
        registry.everything()
        for file in files:
            if file.path not in _loaded:
                try:
                    file.load()
                    _loaded[file.path] = None
                except InputError as error:
                    _loaded[file.path] = error


def _plugin(files: Sequence[PluginFile], name: str) -> Any:
    load(files)
    if (plugin := registry.everything().get(name)) is None or not registry.loaded_as(plugin):
        cause = next(filter(None, _loaded.values()), "see the server's log")
        raise ScanError(f"{name} could not be loaded in its worker process: {cause}")
    return plugin


def configure(
    files: Sequence[PluginFile], name: str, values: Mapping[str, Any], read_weights: ReadWeights
) -> tuple[Algorithm | ImageStep, Any]:
    plugin = _plugin(files, name)
    parameters = plugin.parameters.parse(values, "parameter")
    if isinstance(plugin, Algorithm) and plugin.load:
        parameters = plugin.load(parameters, read_weights)
    if plugin.warm_up:
        plugin.warm_up()
    return plugin, parameters


def keep(source: Any, key: str, copied: bool, make: Callable[..., Any], *arguments: Any) -> bytes | None:
    """Keeps `make(source, *arguments)`. If that is to be `copied`, returns what `restore` takes in another process."""
    _kept[key] = made = make(source, *arguments)
    if not copied:
        return None
    import cloudpickle

    try:
        return cloudpickle.dumps(made)
    except Exception as error:  # it may never have to move
        return pickle.dumps(ScanError(f"a plug-in holds something that cannot be copied within the cluster: {error}"))


def restore(key: str, copy: bytes) -> None:
    with _loading:
        if key not in _kept:
            if isinstance(made := pickle.loads(copy), ScanError):
                raise made
            _kept[key] = made


def on_kept(key: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if key not in _kept:
        raise NotKeptError
    return function(_kept[key], *arguments)


def calibrate(configured: tuple[Algorithm, Any], first: Frame) -> Any:
    return configured[0].calibrated(first, configured[1])


def virtual_coils(configured: tuple[Any, Any], first: Frame) -> int:
    return _plain(configured[0].virtual_coils(first))


def apply(function: Callable[[Frame], Any], frame: Frame) -> Any:
    return _plain(function(frame))


def apply_step(configured: tuple[ImageStep, Any], given: Any) -> Any:
    return _plain(configured[0].apply(given, configured[1]))


class Coroutine:
    """Code that pulls its items, on a thread that runs only during `advance`."""

    def __init__(self, run: Callable[[Iterator[Any], Callable[[Any], None]], object]) -> None:
        """`run` gets the items, and a function to give a result to."""
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._events: queue.SimpleQueue[Event | BaseException] = queue.SimpleQueue()
        self._turn = threading.Lock()  # it may have threads of its own
        threading.Thread(target=self._run, args=[run], daemon=True).start()

    def advance(self, item: Any) -> Event:
        """`item` answers the last event, if that was "wants". None then ends the items."""
        self._answers.put(item)
        if isinstance(event := self._events.get(), BaseException):
            raise event
        return event

    def _run(self, run: Callable[..., object]) -> None:
        self._answers.get()
        try:
            run(self._items(), lambda result: self._pause(("gives", _plain(result))))
            self._events.put(("ends", None))
        except BaseException as error:  # `advance` raises it
            self._events.put(error)

    def _items(self) -> Iterator[Any]:
        while (item := self._pause(("wants", None))) is not None:
            yield item

    def _pause(self, event: Event) -> Any:
        with self._turn:
            self._events.put(event)
            return self._answers.get()


def start_series(function: Callable[[Iterator[Frame]], Any], name: str) -> Coroutine:
    return Coroutine(lambda frames, give: _give_each(require_series(name, function(frames)), give))


def start_step_series(configured: tuple[ImageStep, Any]) -> Coroutine:
    return Coroutine(lambda images, give: _give_each(configured[0].apply(images, configured[1]), give))


def _give_each(results: Any, give: Callable[[Any], None]) -> None:
    for result in results if isinstance(results, Iterable) else [results]:
        give(result)


def start_module(files: Sequence[PluginFile], name: str, request: Open) -> Coroutine:
    from recon_server.plugins.mrd_module import run_module

    return Coroutine(partial(run_module, _plugin(files, name), request))


def _plain(value: Any) -> Any:
    """The same in NumPy's, Python's and our own types, so that the server runs none of the user's code to read it."""
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        return value
    ours = next((kind for kind in type(value).__mro__ if kind.__module__.partition(".")[0] in _OURS), None)
    if ours and dataclasses.is_dataclass(ours):
        copy: Any = object.__new__(ours)
        for field in dataclasses.fields(ours):
            object.__setattr__(copy, field.name, _plain(getattr(value, field.name)))
        return copy
    if hasattr(value, "__array__") and not (array := np.asarray(value)).dtype.hasobject:
        return array[()] if isinstance(value, np.generic) else array
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return (tuple if isinstance(value, tuple) else list)(map(_plain, value))
    if kind := next((kind for kind in (int, float, str) if isinstance(value, kind)), None):
        return kind(value)
    return _Foreign(type(value).__name__, str(value))


@dataclasses.dataclass(frozen=True)
class _Foreign:
    """Arrives as an object with the type name and the text of the user's own, which is all that messages need."""

    type_name: str
    text: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _look_alike, (self.type_name, self.text)


def _look_alike(type_name: str, text: str) -> object:
    members = {"__str__": lambda _: text, "__reduce__": lambda _: (_look_alike, (type_name, text))}
    return type(type_name, (), members)()
