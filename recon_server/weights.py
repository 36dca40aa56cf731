"""Where trained weights come from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from protocol.errors import unknown_name


@dataclass(frozen=True)
class WeightStore:
    """Reads weights by name from `folder`. Only a local caller, with `allow_paths`, may give a path."""

    folder: Path | None = None
    allow_paths: bool = False

    def __call__(self, name: str) -> Mapping[str, np.ndarray]:
        files = {path.stem: path for path in self.folder.glob("*.npz")} if self.folder else {}
        if name not in files:
            raise unknown_name("weights", name, files, "weights")
        with np.load(files[name], allow_pickle=False) as arrays:
            return dict(arrays)
