"""Separating slices that were excited together: split-slice GRAPPA on their single-band references.

Cauley et al., Magnetic Resonance in Medicine 72:93, 2014. Each slice's kernel passes that slice and nulls the others.
The separated slices keep the in-plane sampling pattern, so any algorithm can follow.
"""

from dataclasses import replace

import numpy as np

from protocol.errors import InputError
from protocol.header import Multiband
from recon_server.assembly.assembled import Kspace
from recon_server.calibration.noise import noise_floor
from recon_server.calibration.subspace import PatchCorrelations
from recon_server.numerics.coils import coil_covariance, coil_power
from recon_server.numerics.matrices import eigh, product
from recon_server.numerics.sampling import acceleration, extent, lattice
from recon_server.runtime.threads import checkpoint

_KERNEL = 5  # acquired lines, and samples along each
_MOST_WEIGHTS = 800  # beyond that, kernels take 3 lines
_RIDGE_PER_NOISE = 0.03  # 1 would be a Wiener filter, which lets the slices leak into each other
_SMALLEST_RIDGE = 1e-7  # of the mean power
_USUAL_SHIFTS = (1 / 2, 1 / 3, 1 / 4)  # of the reduced FOV after in-plane acceleration
_COILS_FOR_SHIFT = 12
_CLEARLY_BETTER = 0.02  # by which the data must favour another shift over the header's

SHIFT_FOUND = "the slices' CAIPI shift is {:.3g} cycles a line in the data, which differs from the header's deltaKz"
SHIFTED_REFERENCES = "the single-band references have the CAIPI shift too, so its direction is taken from deltaKz"


class SliceSeparator:
    def __init__(self, first: Kspace, bands: list[Kspace], stated: Multiband, own: int = 0) -> None:
        """`bands` are the single-band references, and `own` is the one whose slice counter the frame has."""
        self._step, coils = acceleration(first.mask[0]), first.data.shape[1]
        if coils < (needed := len(bands) * self._step):
            raise InputError(
                f"{len(bands)} simultaneous slices at acceleration {self._step} need at least {needed} coils; "
                f"this scan has {coils}"
            )
        references = [band.data[0] for band in bands]
        if (lines := min(each.shape[1] for each in references)) < (needed := 2 * self._step + 3):
            raise InputError(f"a single-band reference needs at least {needed} adjacent lines; one has {lines}")
        tall = lines >= 2 * _KERNEL * self._step and coils * _KERNEL**2 <= _MOST_WEIGHTS
        self._height, width = _KERNEL if tall else 3, min(_KERNEL, *(each.shape[2] for each in references))

        collapsed = first.data[0][:, self._rows(first.mask[0]), extent(first.mask[0])[1]]
        self.notes: list[str] = []
        self._shifts, self._reference_shifts = self._find_shifts(collapsed, references, stated, own)
        shifts = self._shifts - self._reference_shifts
        found = [_covariance(each, self._height, width, self._step) for each in references]
        grams = [_shifted(gram, self._height, shift) for (gram, _), shift in zip(found, shifts, strict=True)]
        powers, vectors = eigh(np.sum(grams, axis=0))
        typical = np.median(coil_power(collapsed).mean(axis=1)) / coils
        noise = noise_floor(powers, sum(patches for _, patches in found)) / len(bands)
        ridge = powers.mean() * (_RIDGE_PER_NOISE * noise / max(typical, noise) + _SMALLEST_RIDGE)
        targets = np.reshape(grams, (len(bands), self._height, width, coils, -1))[:, :, width // 2].swapaxes(0, 1)
        kernels = product(product(targets.reshape(-1, len(powers)), vectors) / (powers + ridge), vectors.conj().T)
        # (the target's line, the source's column, slice and coil, the source's line and coil)
        kernels = kernels.reshape(self._height, -1, self._height, width, coils).transpose(0, 3, 1, 2, 4)
        self._kernels = kernels.reshape(*kernels.shape[:3], -1).astype(np.complex64)

    def __call__(self, kspace: Kspace) -> list[Kspace]:
        rows, height = self._rows(kspace.mask[0]), self._height
        if len(rows) < height:
            raise InputError(f"a multiband frame needs at least {height} lines; one has {len(rows)}")
        (_, coils, _, columns), width = kspace.data.shape, self._kernels.shape[1]
        lines = np.pad(kspace.data[0][:, rows].swapaxes(0, 1), ((0, 0), (0, 0), (width // 2, (width - 1) // 2)))
        mask = kspace.mask & np.isin(np.arange(kspace.mask.shape[1]), rows)[:, None]
        slices = np.zeros((self._kernels.shape[2] // coils, *kspace.data.shape), np.complex64)
        for place, row in enumerate(rows):
            checkpoint()
            # At the edges the kernel stays within the lines, and its target moves off its centre.
            top = min(max(place - height // 2, 0), len(rows) - height)
            sources, kernel = lines[top : top + height].reshape(height * coils, -1), self._kernels[place - top]
            found = sum(weights @ sources[:, left : left + columns] for left, weights in enumerate(kernel))
            slices[:, 0, :, row] = np.reshape(found, (-1, coils, columns)) * mask[0, row]
        return [
            replace(kspace, data=self._unshifted(data, shift), mask=mask)
            for shift, data in zip(self._shifts, slices, strict=True)
        ]

    def reference(self, band: int, acquired: Kspace) -> Kspace:
        return replace(acquired, data=self._unshifted(acquired.data, self._reference_shifts[band]))

    def _unshifted(self, data: np.ndarray, shift: float) -> np.ndarray:
        lines = (np.arange(data.shape[2]) - data.shape[2] // 2) / self._step
        return data * np.exp(2j * np.pi * shift * lines).astype(np.complex64)[:, None] if shift else data

    def _rows(self, mask: np.ndarray) -> np.ndarray:
        """The regular lines, with any that were lost."""
        rows = extent(mask)[0]
        return np.flatnonzero(lattice(np.any(mask[rows], axis=1), self._step)) + rows.start

    def _find_shifts(
        self, collapsed: np.ndarray, references: list[np.ndarray], stated: Multiband, own: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each slice's CAIPI shift in cycles per acquired line: in the frame, and in its reference.

        MRD fixes neither the sign of deltaKz, nor whether it counts the acquired lines or all, nor which slice is
        unshifted. So this picks the shifts of maximum likelihood for the frame's patches, given the references.
        Their contrast does not matter.
        """
        bands = np.arange(len(references))
        as_stated = stated.cycles_per_line * (bands - own)
        coils = np.linalg.eigh(coil_covariance(collapsed))[1][:, -_COILS_FOR_SHIFT:].conj().T
        width = min(3, collapsed.shape[2], *(each.shape[2] for each in references))
        if collapsed.shape[1] < 3:
            return as_stated, 0 * as_stated
        seen = _covariance(np.tensordot(coils, collapsed, 1), 3, width, 1)[0]
        grams = [_covariance(np.tensordot(coils, each, 1), 3, width, self._step)[0] for each in references]

        def misfit(shift: float, origin: float) -> float:
            model = sum(_shifted(gram, 3, shift * (band - origin)) for band, gram in enumerate(grams))
            powers, vectors = np.linalg.eigh(model)
            powers += _SMALLEST_RIDGE * powers.mean()
            ratios = np.einsum("iv,iv->v", vectors.conj(), seen @ vectors).real / powers
            return float(np.log(ratios.mean()) + np.log(powers).mean())

        def variants(*sizes: float) -> list[float]:
            return [sign * size * count for size in sizes for count in {1, self._step} for sign in (1, -1)]

        expected, origins = variants(stated.cycles_per_line), dict.fromkeys([own, *bands.tolist(), bands.mean()])
        misfits = {
            (shift, origin): misfit(shift, origin) + _CLEARLY_BETTER * ((shift not in expected) + (origin != own) / 2)
            for shift in dict.fromkeys([*expected, *variants(0, *_USUAL_SHIFTS)])
            for origin in (origins if shift else [own])
        }
        # A whole cycle more changes nothing on the acquired lines, so ties go to the first candidate.
        best, origin = min(misfits, key=lambda choice: round(misfits[choice], 6))
        if best not in expected:
            self.notes.append(SHIFT_FOUND.format(best) if best else SHIFTED_REFERENCES)
        return (best * (bands - origin), 0 * as_stated) if best or best in expected else (as_stated, as_stated)


def _covariance(kspace: np.ndarray, height: int, width: int, step: int) -> tuple[np.ndarray, int]:
    """Of patches of every `step`-th line, indexed (line, column, coil); and their number."""
    correlations, lines = PatchCorrelations(kspace, width), range(0, height * step, step)
    return correlations.covariance(lines, lines, lines[-1] + 1), correlations.count(lines[-1] + 1)


def _shifted(gram: np.ndarray, height: int, shift: float) -> np.ndarray:
    turns = np.repeat(np.exp(-2j * np.pi * shift * np.arange(height)), len(gram) // height)
    return gram * np.outer(turns, turns.conj())
