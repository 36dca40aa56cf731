"""`reconstruct` on 3D trajectories, against ellipsoids whose spectrum is known."""

import finufft
import numpy as np
import pytest

from recon_server import Algorithm, Estimate, Frame, InputError, reconstruct
from recon_server.operators.density import Density
from tests import trajectories
from tests import trajectories_3d as space
from tests.support import error, to_images, with_noise

SHAPE, COILS = (13, 17, 20), 4
STARS = space.stack(trajectories.radial(20, 33), 13)
EVERY_OTHER = STARS[:, [0, 2, 4, 5, 6, 7, 8, 10, 12]]


def scan(k, coils=COILS):
    k = k.reshape(-1, *k.shape[-2:])
    return {"kspace": with_noise(space.coil_spectra(k, SHAPE, coils), 0.01), "trajectory": k, "shape": SHAPE}


def density(k):
    return Density.of(Frame(np.zeros((1, *k.shape[:2])), np.ones(k.shape[:2], bool), SHAPE, trajectory=k))


def test_each_point_of_a_cartesian_volume_weighs_one_cell():
    np.testing.assert_allclose(density(space.cartesian(SHAPE).reshape(-1, 20, 3).astype("f4")).weights, 1, rtol=1e-3)


@pytest.mark.parametrize(("spokes", "tolerance"), [(700, 0.12), (60, 0.35)])
def test_3d_radial_weights_grow_with_the_square_of_the_radius(spokes, tolerance):
    k = space.radial(20, spokes)
    radius, found = np.linalg.norm(k[0], axis=-1), density(k)
    middle = (radius > 0.15) & (radius < 0.4)
    wanted = 2 * np.pi * radius**2 / spokes / 40 * np.prod(SHAPE)
    np.testing.assert_allclose(found.weights.mean(axis=0)[middle], wanted[middle], rtol=tolerance)
    assert found.weights.sum() == pytest.approx(np.pi / 6 * np.prod(SHAPE), rel=0.15)
    assert found.undersampled == (spokes == 60)


@pytest.mark.parametrize("k", [space.radial(20, 600), space.cones(20, 500), STARS], ids=["radial", "cones", "stack"])
def test_gridding_gives_the_volume_at_its_scale(k):
    result, truth = reconstruct(**scan(k, 2)), space.truth(SHAPE, 2, stack=k is STARS)
    assert (result.algorithm, result.warnings) == ("gridding", [])
    assert np.linalg.norm(result.image - truth) < 0.055 * np.linalg.norm(truth)
    np.testing.assert_allclose(abs(result.complex_image), result.image, rtol=1e-4)


@pytest.mark.parametrize("algorithm", ["auto", "cg-sense"])
@pytest.mark.parametrize("k", [space.radial(20, 70), EVERY_OTHER], ids=["radial", "skipped partitions"])
def test_an_undersampled_volume_is_unfolded(k, algorithm):
    given, truth = scan(k), space.truth(SHAPE, COILS, stack=k is EVERY_OTHER)
    gridded, unfolded = (reconstruct(algorithm=name, **given) for name in ("gridding", algorithm))
    assert len(gridded.warnings) == 1 and not unfolded.warnings
    assert error(unfolded.image, truth) < 0.4 * error(gridded.image, truth)


def test_the_callers_maps_give_the_object_without_their_shading():
    k = space.cartesian(SHAPE)
    plain = to_images(space.spectrum(k, SHAPE), (0, 1, 2))
    z, y, x = np.moveaxis(k, -1, 0)[::-1]
    maps = np.array([(1 + way * side) * np.exp(1j * way * x) for side in (z, y) for way in (-1.5, 1.5)])
    shots = STARS[::2].reshape(-1, 40, 3)
    samples = finufft.nufft3d2(*2 * np.pi * shots.reshape(-1, 3).T[::-1].astype(float, "C"), maps * plain, nthreads=1)
    image = reconstruct(samples.reshape(4, -1, 40), "cg-sense", trajectory=shots, shape=SHAPE, maps=maps).image
    assert error(image, abs(to_images(space.spectrum(k, SHAPE) * (np.hypot(x, y) <= 0.5), (0, 1, 2)))) < 0.06


def test_a_stack_may_have_its_partitions_as_an_axis_and_lack_the_last():
    given, kept = scan(STARS[:, :11], 2), np.arange(13) < 11
    partitions = space.coil_spectra(STARS, SHAPE, 2).swapaxes(1, 2) * kept[:, None, None]
    image = reconstruct(partitions, trajectory=STARS[:, 0, :, :2], shape=SHAPE).image
    assert error(image, reconstruct(**given).image) < 0.01


@pytest.mark.parametrize("volumes", [False, True])
def test_an_algorithm_gets_a_stack_as_slices_unless_it_takes_volumes(volumes):
    seen = set()

    def note(frame):
        seen.add((frame.shape, frame.trajectory.shape))
        return Estimate(images=np.ones(frame.shape))

    algorithm = Algorithm("note", "", lambda first, parameters: note, cartesian=False, volumes=volumes)
    assert reconstruct(algorithm=algorithm, **scan(STARS, 1)).image.shape == SHAPE
    assert seen == {(SHAPE, (33 * 13, 40, 3)) if volumes else (SHAPE[1:], (33, 40, 2))}


@pytest.mark.parametrize(
    ("columns", "shape", "message"),
    [(3, SHAPE[1:], r"need \(60, 40, 2\)"), (2, SHAPE, r"need \(60, 40, 3\)"), (3, None, r"\(z, y, x\)")],
)
def test_the_trajectory_must_have_a_column_for_each_axis(columns, shape, message):
    given = scan(space.radial(20, 60), 1)
    with pytest.raises(InputError, match=message):
        reconstruct(given["kspace"], trajectory=given["trajectory"][..., :columns], shape=shape)
