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
# Gadgetron names each variant by adding to its base, as in Generic_Cartesian_Grappa_SNR.xml.
ALIASES = {
    "default": "auto",
    "simplefft": "fft",
    "generic_cartesian_fft": "fft",
    "generic_cartesian_grappa": "grappa",
    "generic_cartesian_grappa_epi": "grappa",
    "generic_cartesian_spirit": "pruno",
    "generic_cartesian_nonlinear_spirit": "sparse",
    "generic_spiral": "gridding",
    "generic_cpu_gridding_recon": "gridding",
    "epi": "auto",
    "invertcontrast": "invertcontrast",
    "openrecon": "auto",
}
# These configurations accept the data and return no image.
DISCARD, SAVE, NOISE_SCAN = "null", "savedataonly", "default_measurement_dependencies"

_INTEGER_CONFIGS = ("invertcontrast", "openrecon")  # their clients make DICOM of what comes back
# Of python-ismrmrd-server's JSON, which has fields for all of its modules.
_STOCK_KEYS = {"options", "customconfig", "sendoriginal", "freetext"}
_UNSET = ("", "none", "false")


@dataclass
class Configuration:
    name: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    wants_feedback: bool = False
    is_chain: bool = False  # it is Gadgetron's XML
    _first_key: str = ""  # of a name that JSON has replaced, which still says what kind of client this is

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
            self._first_key = self._first_key or self._key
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
        key = NOISE_SCAN if self._key.startswith(NOISE_SCAN) else self._key
        return key if key in (DISCARD, SAVE, NOISE_SCAN) and not registry.lookup(self._key) else None

    @property
    def variant_of(self) -> str | None:
        """The alias that the name adds to, if it is a Gadgetron chain that has none of its own."""
        if self._key in ALIASES or not self._key.startswith(("generic_", "default_")) or registry.lookup(self._key):
            return None
        return max((alias for alias in ALIASES if self._key.startswith(f"{alias}_")), key=len, default=None)

    @property
    def known(self) -> bool:
        try:
            return bool(self.without_images or self.resolve())
        except InputError:
            return False

    @property
    def wants_integers(self) -> bool:
        return self._key in _INTEGER_CONFIGS or self._first_key in _INTEGER_CONFIGS

    @property
    def wants_originals(self) -> bool:
        """Whether input images are to come back beside their results. A module sees to that itself."""
        asked = (str(value).lower() for name, value in self.parameters.items() if _bare(name) == "sendoriginal")
        return next(asked, "") in ("true", "1") and not isinstance(registry.lookup(self.name), registry.MrdModule)

    def resolve(self) -> tuple[str, dict[str, Any], list[str]]:
        """The algorithm, its parameters, and the parameters that were meant for another server."""
        if self.is_chain:
            raise InputError("a Gadgetron chain in XML cannot be run here; send a config name, such as auto")
        if isinstance(registry.lookup(self.name), registry.MrdModule):
            return self.name, self.parameters, []
        algorithm = ALIASES.get(self.variant_of or self._key, self.name)
        parts = resolve(algorithm)
        known = {*CommonParameters.model_fields, *(name for part in parts for name in part.parameters.model_fields)}
        # Open Recon allows no underscore in a parameter's id, so kernel_width comes as kernelWidth.
        spelled = {_bare(name): name for name in known} | {"bitsstored": "bits"}
        given = {}
        for name, value in canonical_keys(self.parameters, "parameter").items():
            part, dot, own = name.rpartition(".")
            given[part + dot + (own if own in known else spelled.get(_bare(own), own))] = value
        stock = {name for name in given.keys() - known if _bare(name) in _STOCK_KEYS}
        if not (stock or self.variant_of or self._key in ALIASES or self.wants_integers):
            return algorithm, given, []
        given = {name: value for name, value in given.items() if name not in stock or name in ("options", "freetext")}
        if "options" not in known and given.get("options") == "complex":
            given["output"] = given.pop("options")
        ours = {name: value for name, value in given.items() if name.rpartition(".")[2] in known}
        return algorithm, ours, sorted(name for name in given.keys() - ours if str(given[name]).lower() not in _UNSET)


def _bare(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def is_json(text: str) -> bool:
    return text.lstrip().startswith("{")
