"""A request's chain and parameters, checked before any data flows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Self

from protocol.errors import InputError, unknown_name
from protocol.header import Encoding
from protocol.support.options import canonical_keys
from recon_server.algorithms import auto
from recon_server.algorithms.across_time.temporal import TEMPORAL
from recon_server.algorithms.chain import ConfiguredAlgorithm
from recon_server.algorithms.fft import FFT
from recon_server.algorithms.interface import Algorithm, ReadWeights
from recon_server.algorithms.noncartesian.interpolation import SPIRAL_INTERP
from recon_server.algorithms.noncartesian.polar.algorithm import SPIRAL_POLAR
from recon_server.frame import Frame
from recon_server.images.steps.interface import ImageStep
from recon_server.images.steps.running import ConfiguredStep
from recon_server.numerics.fourier import SHORT
from recon_server.operators import density
from recon_server.parameters import CommonParameters
from recon_server.plugins import registry
from recon_server.plugins.functions import as_plugin

StandIn = Callable[[Algorithm | ImageStep, Mapping[str, Any]], Algorithm | ImageStep | None]

_MOST_ALGORITHMS, _MOST_STEPS = 4, 8
_TAKES = {True: "cartesian", False: "non-cartesian", None: "any"}


@dataclass(frozen=True)
class Recipe:
    algorithms: tuple[ConfiguredAlgorithm, ...]  # none for `auto`
    steps: tuple[ConfiguredStep, ...]
    common: CommonParameters
    read_weights: ReadWeights

    @classmethod
    def parse(
        cls, chain: object, parameters: Mapping[str, Any], read_weights: ReadWeights, stand_in: StandIn | None = None
    ) -> Self:
        """A parameter goes to every part of the chain that has it, or to one alone as in `pocs.iterations`."""
        parts = resolve(chain) if isinstance(chain, str) else [as_plugin(chain)]
        given = canonical_keys(parameters, "parameter")
        names = [{name: f"{a.name}.{name}".replace("-", "_") for name in a.parameters.model_fields} for a in parts]
        valid = {*CommonParameters.model_fields, *(name for part in names for name in part)}
        for name in given.keys() - valid - {qualified for part in names for qualified in part.values()}:
            raise unknown_name(f"{'+'.join(part.name for part in parts) or auto.NAME} parameter", name, valid, name)
        common = CommonParameters.parse({n: given[n] for n in CommonParameters.model_fields if n in given}, "parameter")
        if common.bits and common.output == "complex":
            raise InputError("complex images cannot have integer pixels; leave out bits or output=complex", "bits")
        if common.phases and not common.gating:
            raise InputError("phases counts the phases of gating; add gating=cardiac or gating=respiratory", "phases")
        if common.gating and (common.shots_per_frame or common.skip_late_frames):
            raise InputError("gating sorts the whole scan; leave out shots_per_frame and skip_late_frames", "gating")
        algorithms, steps = [], []
        for part, own in zip(parts, names, strict=True):
            values = {name: given[key] for name in own for key in (name, own[name]) if key in given}
            if common.gating and part is TEMPORAL:
                values.setdefault("together", True)
            if stand_in and (in_worker := stand_in(part, values)):
                part, values = in_worker, {}
            parsed = part.parameters.parse(values, "parameter")
            if isinstance(part, ImageStep):
                steps.append(ConfiguredStep(part, parsed))
            else:
                algorithms.append(ConfiguredAlgorithm(part, part.load(parsed, read_weights) if part.load else parsed))
        for index in [index for index, each in enumerate(steps) if each.step.needs_phase][-1:]:
            steps[index] = replace(steps[index], drops_phase=common.output != "complex")
        return cls(tuple(algorithms), tuple(steps), common, read_weights)

    @property
    def output(self) -> str:
        """The kind of image that the algorithms must give."""
        return "complex" if any(each.step.needs_phase for each in self.steps) else self.common.output

    @property
    def needs_calibration(self) -> bool:
        """Whether frames must wait for calibration data. Assumed for `auto`, and for plain functions."""
        by_frame = [each.algorithm for each in self.algorithms if not each.algorithm.across_time]
        return not self.algorithms or any(each.parallel or each.cartesian is None for each in by_frame)

    @property
    def across_time(self) -> bool:
        return any(each.algorithm.across_time for each in self.algorithms)

    @property
    def steers(self) -> bool:
        return any(each.algorithm.steers for each in self.algorithms) or any(each.step.steers for each in self.steps)

    def with_algorithms(self, chain: str) -> Self:
        return replace(
            self, algorithms=Recipe.parse(chain, {"gating": self.common.gating}, self.read_weights).algorithms
        )

    @property
    def takes_volumes(self) -> bool:
        return bool(self.algorithms) and all(each.algorithm.volumes for each in self.algorithms)

    def warm_up(self, encoding: Encoding) -> None:
        width, height, depth = encoding.encoded.matrix
        if max(width, 2 * height) > SHORT or depth > 1 or encoding.trajectory != "cartesian":
            import_module("scipy.fft")
        if encoding.recon.matrix[2] > 1 and not encoding.has_lines:
            import_module("scipy.spatial")
            density.compiled_step()
        warm_up([each.algorithm for each in self.algorithms] or auto.candidates(encoding))
        for each in self.steps:
            if each.step.warm_up:
                each.step.warm_up()

    def algorithms_for(self, frame: Frame, context: auto.Context) -> tuple[ConfiguredAlgorithm, ...]:
        if not self.algorithms:
            chain = auto.choose(frame, context.unfold)
            return Recipe.parse(chain, auto.parameters(chain, context), self.read_weights).algorithms
        leader, cartesian = self.algorithms[0].algorithm, frame.trajectory is None
        if leader.cartesian not in (cartesian, None):
            fitting = ", ".join(each.name for each in registry.BUILT_IN if each.cartesian in (cartesian, None))
            kind = "Cartesian" if cartesian else "non-Cartesian"
            raise InputError(f"{leader.name} cannot reconstruct a {kind} scan; use auto, {fitting}", "algorithm")
        if frame.field_hz is not None and leader in (SPIRAL_POLAR, SPIRAL_INTERP):
            raise InputError(f"{leader.name} cannot correct off-resonance; gridding can", "algorithm")
        return self.algorithms


def warm_up(algorithms: Iterable[Algorithm]) -> None:
    """Import and compile what they need, so that it does not fall into a frame's latency."""
    for algorithm in algorithms:
        if algorithm is not FFT:
            for library in ("scipy.fft", "scipy.ndimage"):
                import_module(library)
        if algorithm.warm_up:
            algorithm.warm_up()


def resolve(chain: str) -> list[Algorithm | ImageStep]:
    """What a name such as `pruno+pocs+field-map` stands for. With no algorithm in it, `auto` makes the images."""
    names = [name.strip() for name in chain.split("+")]
    automatic = names[0].lower() == auto.NAME
    too_long = InputError(
        f"a chain names up to {_MOST_ALGORITHMS} algorithms, and auto is not one: only image steps can follow it",
        "algorithm",
    )
    if len(names) > _MOST_ALGORITHMS + _MOST_STEPS or auto.NAME in [name.lower() for name in names[1:]]:
        raise too_long
    parts: list[Algorithm | ImageStep] = []
    for part in map(registry.find, names[automatic:]):
        if isinstance(part, registry.MrdModule):
            raise InputError(f"{part.name} takes a whole scan by itself, and cannot be part of a chain", "algorithm")
        if isinstance(part, Algorithm):
            if automatic or len(parts) >= _MOST_ALGORITHMS:
                raise too_long
            if parts:
                _require_leader(parts[-1], part)
        parts.append(part)
    return parts


def _require_leader(leader: Algorithm | ImageStep, follower: Algorithm) -> None:
    if isinstance(leader, ImageStep):
        raise InputError(f"{leader.name} is an image step, so it must come after {follower.name}", "algorithm")
    if not leader.fills_kspace:
        leaders = ", ".join(name for name, other in registry.algorithms().items() if other.fills_kspace)
        raise InputError(
            f"{leader.name} does not fill k-space, so only image steps can follow it; these do: {leaders}", "algorithm"
        )


def catalogue() -> dict[str, dict[str, Any]]:
    """Everything that a scan can ask for, with its summary, its parameters and the kind of data that it takes."""
    common = {name: schema | {"common": True} for name, schema in CommonParameters.describe().items()}
    entries: dict[str, dict[str, Any]] = {auto.NAME: {"summary": auto.SUMMARY, "parameters": common, "takes": "any"}}
    for name, part in registry.everything().items():
        if isinstance(part, registry.MrdModule):
            entries[name] = {"summary": part.summary, "parameters": {}, "takes": "any"}
            continue
        own = {key: schema | _local(schema) for key, schema in part.parameters.describe().items()}
        entries[name] = {"summary": part.summary, "parameters": own | common, "takes": "images"}
        if isinstance(part, Algorithm):
            entries[name] |= {"takes": _TAKES[part.cartesian], "fills_kspace": part.fills_kspace}
    return entries


def _local(schema: Mapping[str, Any]) -> dict[str, bool]:
    """Marks a NumPy array, which only `reconstruct` takes. A tuple's schema says what its items are."""
    return {"local": True} if {"type": "array"} in schema.get("anyOf", []) else {}
