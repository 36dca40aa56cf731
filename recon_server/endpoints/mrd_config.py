"""From what an MRD client sends as its configuration to an algorithm and its parameters."""

import json
from dataclasses import dataclass, field
from typing import Any

from protocol.errors import InputError
from protocol.mrd import feedback
from protocol.support.options import canonical_keys
from recon_server.parameters import CommonParameters
from recon_server.plugins import registry
from recon_server.recipe import resolve

# The configurations of Gadgetron and python-ismrmrd-server, and the nearest that we have.
ALIASES = {
    "default": "auto",
    "simplefft": "fft",
    "generic_cartesian_fft": "fft",
    "generic_cartesian_grappa": "grappa",
    "generic_cartesian_grappa_epi": "grappa",
    "generic_spiral": "gridding",
    "generic_cpu_gridding_recon": "gridding",
    "epi": "auto",
    "invertcontrast": "invertcontrast",
    "openrecon": "auto",
}
# These configurations accept the data and return no image.
DISCARD, SAVE, NOISE_SCAN = "null", "savedataonly", "default_measurement_dependencies"

_INTEGER_CONFIGS = ("invertcontrast", "openrecon")  # their clients make DICOM of what comes back
_STOCK_KEYS = {"options", "customconfig"}  # of python-ismrmrd-server's JSON, which has fields for all of its modules
_UNSET = ("", "none", "false")


@dataclass
class Configuration:
    name: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    wants_feedback: bool = False
    is_chain: bool = False  # it is Gadgetron's XML

    def read_text(self, text: str) -> None:
        """Take a config text: JSON, a bare name, or a chain, which is refused only if a scan follows."""
        if is_json(text):
            self.read_json(text)
        else:
            self.name, self.is_chain = text.strip(), text.lstrip().startswith("<")

    def read_json(self, text: str) -> None:
        """Take `{"parameters": {...}}` or a flat object. Its `customconfig` or `config` replaces the name."""
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the parameters are not valid JSON: {str(error)[:100]}") from None
        parameters = document.get("parameters", {key: v for key, v in document.items() if key != "version"})
        if not isinstance(parameters, dict):
            raise InputError('"parameters" must be a JSON object')
        config = parameters.pop("config", None) or document.get("config")
        if name := parameters.get("customconfig") or config:
            self.name, self.is_chain = str(name), False
        self.wants_feedback |= feedback.is_asked_for(parameters)
        parameters.pop(feedback.ASK, None)
        self.parameters |= parameters

    @property
    def _key(self) -> str:
        return self.name.strip().lower().removesuffix(".xml")

    @property
    def without_images(self) -> str | None:
        """The name, if it is one of those that ask for no reconstruction."""
        return self._key if self._key in (DISCARD, SAVE, NOISE_SCAN) and not registry.lookup(self._key) else None

    @property
    def known(self) -> bool:
        try:
            return bool(self.without_images or self.resolve())
        except InputError:
            return False

    @property
    def wants_integers(self) -> bool:
        return self._key in _INTEGER_CONFIGS

    def resolve(self) -> tuple[str, dict[str, Any], list[str]]:
        """The algorithm, its parameters, and the parameters that were meant for another server."""
        if self.is_chain:
            raise InputError("a Gadgetron chain in XML cannot be run here; send a config name, such as auto")
        if isinstance(registry.lookup(self.name), registry.MrdModule):
            return self.name, self.parameters, []
        algorithm = ALIASES.get(self._key, self.name)
        parts, given = resolve(algorithm), canonical_keys(self.parameters, "parameter")
        if self._key not in ALIASES and not given.keys() & _STOCK_KEYS:
            return algorithm, self.parameters, []
        known = {*CommonParameters.model_fields, *(name for part in parts for name in part.parameters.model_fields)}
        given.pop("customconfig", None)
        if "options" not in known and given.get("options") == "complex":
            given["output"] = given.pop("options")
        ours = {name: value for name, value in given.items() if name.rpartition(".")[2] in known}
        return algorithm, ours, sorted(name for name in given.keys() - ours if str(given[name]).lower() not in _UNSET)


def is_json(text: str) -> bool:
    return text.lstrip().startswith("{")
