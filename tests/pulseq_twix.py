"""Twix files of Pulseq scans. Their samples are direct sums along pypulseq's own trajectory."""

import numpy as np
from twixtools import mdh_def

from tests.pulseq_files import FOV_M
from tests.raw_files import twix_protocol, write_twix
from tests.support import coil_images, rss

IMAGES = coil_images((32, 32), coils=3)
TRUTH = rss(IMAGES)
DEPTH = np.array([0.3, 1, 0.7, 0.5])


def acquire(writer, folder, record=None, delay_s=0.0, runs=1, volume=False):
    """Writes the .seq, and the twix file as the interpreter does without labels, in records of at most `record`."""
    signature = writer.sequence.write(str(folder / "a.seq"), check_timing=False)
    kx, ky, kz = writer.sequence.calculate_kspace(trajectory_delay=delay_s)[0]
    along_x, along_y = (np.exp(-2j * np.pi * np.outer(np.arange(-16, 16) * FOV_M / 32, k)) for k in (kx, ky))
    samples = np.einsum("cys,ys->cs", IMAGES @ along_x, along_y)
    if volume:
        samples *= DEPTH @ np.exp(-2j * np.pi * np.outer(np.arange(-2, 2) * 0.01, kz))
    blocks = map(writer.sequence.get_block, writer.sequence.block_events)
    adcs = np.split(samples, np.cumsum([int(block.adc.num_samples) for block in blocks if block.adc])[:-1], axis=1)
    parts = [part for adc in adcs for part in np.array_split(adc, -(-adc.shape[1] // (record or 1e9)), axis=1)] * runs
    place = mdh_def.SliceData(mdh_def.SlicePos(0, 0, 0), (1, 0, 0, 0))
    records = [
        (part, (), {"Counter": mdh_def.LineCounter(Lin=n), "SliceData": place, "CenterCol": part.shape[1] // 2})
        for n, part in enumerate(parts)
    ]
    names = {"tSequenceFileName": '"%CustomerSeq%\\pulseq"', "tSequenceVariant": f'"{signature}"'}
    write_twix(folder / "a.dat", (twix_protocol(8, 8, **names), records))
    return folder / "a.dat"
