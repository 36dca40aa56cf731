"""`--plugin FILE.py`: running a user's file, and registering what it defines."""

import inspect
import io
import pickle
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from protocol.errors import InputError
from recon_server.algorithms.interface import Algorithm
from recon_server.images.steps.interface import ImageStep
from recon_server.plugins import registry
from recon_server.plugins.functions import argument_type, as_plugin

_PICKLED = ".pickle"  # how `scanner_sim.scan` hands its caller's functions to the server that it starts


@dataclass(frozen=True)
class PluginFile:
    """It is read once, so that an edit cannot make a worker run other code than the server has listed."""

    path: Path
    content: bytes

    def load(self) -> None:
        path = self.path
        if path.suffix == _PICKLED:
            for name, given in _unpickled(self.content).items():
                registry.register(name, as_plugin(given), loaded=True)
            return
        if not (plugins := _defined(_run(path, self.content), path.stem)):
            raise InputError(
                f"the plug-in {path} defines no function of one Frame or Image, no Algorithm or ImageStep, "
                "and no process(connection, config, header)"
            )
        for plugin in plugins:
            try:
                registry.register(plugin.name, plugin, loaded=True)
            except InputError as error:
                raise InputError(f"the plug-in {path}: {error}; a function that starts with _ is left out") from None


LOADED: list[PluginFile] = []


def load_plugin(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"the plug-in {path} does not exist")
    try:
        file = PluginFile(path, path.read_bytes())
    except OSError as error:
        raise InputError(f"the plug-in {path} cannot be read: {error.strerror}") from None
    file.load()
    LOADED.append(file)


def _unpickled(content: bytes) -> dict[str, object]:
    try:
        with io.BytesIO(content) as file:
            sys.path += pickle.load(file)
            return pickle.load(file)
    except Exception as error:
        raise InputError(f"the server cannot load the algorithm: {type(error).__name__}: {error}") from None


def _run(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"spinwire_plugin_{path.stem}")
    module.__file__ = file = str(path.resolve())
    sys.path.append(str(path.resolve().parent))  # so that it can import the files beside it
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"the plug-in {path} failed{place} with {type(error).__name__}: {error}") from None
    finally:
        # cloudpickle copies a module that is not in sys.modules, so a cluster needs no copy of the file.
        del sys.modules[module.__name__]
    return module


def _defined(module: ModuleType, stem: str) -> list[registry.Plugin]:
    """The file's `process` function; or else its Algorithms, ImageSteps and public functions of a Frame or Image."""
    names = getattr(module, "__all__", [name for name in vars(module) if not name.startswith("_")])
    values = [getattr(module, name, None) for name in names]
    process = getattr(module, "process", None)
    if inspect.isfunction(process) and len(inspect.signature(process).parameters) == 3:
        return [registry.MrdModule(stem.lower(), "A module written for python-ismrmrd-server", process)]
    known = list(registry.everything().values())
    declared = [value for value in values if isinstance(value, Algorithm | ImageStep) and value not in known]
    # Beside declarations, a function without annotations is more likely to be a helper.
    takes = ("Frame", "Image", "Frames", "Images", *[""] * (not declared))
    functions = [
        as_plugin(value)
        for value in values
        if inspect.isfunction(value) and value.__module__ == module.__name__ and argument_type(value) in takes
    ]
    taken = {each.name.lower() for each in declared}
    return [*dict.fromkeys(declared), *(function for function in functions if function.name not in taken)]
