"""The built-in sequences, by name."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from protocol.errors import unknown_name
from scanner_sim.sequences.interface import Sequence
from scanner_sim.sequences.settings import EmulatorSettings

# name -> module, settings class, what designs the sequence
PRESETS = {
    "gre": ("gre", "GreSettings", "gradient_echoes"),
    "bssfp": ("gre", "BssfpSettings", "BalancedEcho"),
    "mprage": ("gre", "MprageSettings", "Mprage"),
    "tse": ("tse", "TseSettings", "spin_echoes"),
    "epi": ("epi", "EpiSettings", "EchoPlanar"),
    "radial": ("radial", "RadialSettings", "Radial"),
    "radial-bssfp": ("radial", "RadialBssfpSettings", "Radial"),
    "radial-3d": ("radial", "Radial3dSettings", "Radial3d"),
    "spiral": ("spiral", "SpiralSettings", "Spiral"),
    "spiral-square": ("spiral", "SpiralSquareSettings", "Spiral"),
}


@dataclass(frozen=True)
class Preset:
    settings: type[EmulatorSettings]
    design: Callable[[Any], Sequence]


def find_preset(name: str) -> Preset:
    key = name.strip().lower().replace("_", "-")
    if key not in PRESETS:
        raise unknown_name("preset", name, PRESETS, "preset")
    module_name, settings, sequence = PRESETS[key]
    module = importlib.import_module(f"{__package__}.{module_name}")
    return Preset(getattr(module, settings), getattr(module, sequence))
