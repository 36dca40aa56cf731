"""Results by name, found however the name is spelled."""

from typing import Any, TypeVar

T = TypeVar("T")


class ByName(dict[str, T]):
    """A dictionary in which `g-factor` finds `g_factor`, and the reverse. Its keys stay as they were given."""

    def __missing__(self, name: str) -> T:
        if (key := self._key_of(name)) is None:
            raise KeyError(name)
        return self[key]

    def __contains__(self, name: object) -> bool:
        return self._key_of(name) is not None

    def get(self, name: str, default: Any = None, /) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def _key_of(self, name: object) -> str | None:
        return next((key for key in self if key.replace("_", "-") == str(name).replace("_", "-")), None)
