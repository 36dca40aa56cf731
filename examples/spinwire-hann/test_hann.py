"""Run with `pytest` once this folder is installed. The fixtures come with Spinwire."""


def test_hann_keeps_the_image_and_lowers_the_noise(spinwire_scan, spinwire_assert_image):
    plain = spinwire_scan(matrix=128, noise=0.05, algorithm="fft")
    smooth = spinwire_scan(matrix=128, noise=0.05, algorithm="hann", parameters={"strength": 0.5})

    spinwire_assert_image(smooth.images, smooth.truth, tolerance=0.12)
    air = smooth.truth < 0.01 * smooth.truth.max()
    assert smooth.images[air].mean() < 0.7 * plain.images[air].mean()
