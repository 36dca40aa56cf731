"""The objects that can be scanned."""

from collections.abc import Callable

from scanner_sim.signal.phantoms import anatomy
from scanner_sim.signal.phantoms.chest import Chest
from scanner_sim.signal.phantoms.interface import Phantom
from scanner_sim.signal.phantoms.square import Square

# name -> (seed, FOV along x) -> phantom
PHANTOMS: dict[str, Callable[[int, float], Phantom]] = {
    "head": lambda seed, fov_m: anatomy.head(),
    "sharp-phase": lambda seed, fov_m: anatomy.head_with_sharp_phase(),
    "shepp-logan": lambda seed, fov_m: anatomy.shepp_logan(),
    "random": lambda seed, fov_m: anatomy.random_phantom(seed),
    "square": lambda seed, fov_m: Square(fov_m * 60 / 128),
    "heart": lambda seed, fov_m: Chest(breathing=False),
    "breathing": lambda seed, fov_m: Chest(breathing=True),
}
