"""What each RF pulse is for, where the file does not say."""

from dataclasses import replace

import numpy as np

from scanner_sim.progress import checkpoint
from scanner_sim.sequences.pulseq.events import Events, StatedPulse

NO_GRADIENT_HZ_PER_M = 1.0

_LARGEST_EXCITATION_DEG = 115
_SPECTRAL_OFFSET_HZ = 50  # a pulse this far off resonance, with no gradient, is fat saturation


def pulses_with_uses(events: Events) -> list[StatedPulse]:
    """Files before version 1.5 do not say what a pulse is for, so its flip angle and what follows it decide."""
    pulses = events.pulses
    uses = [pulse.use if pulse.use != "undefined" else _likely_use(pulse, events) for pulse in pulses]
    if "excitation" not in uses and "" in uses:  # then the weakest of the strong pulses excites
        weakest = min(pulse.flip_angle_deg for pulse, use in zip(pulses, uses, strict=True) if not use)
        uses = [
            use or "excitation" * (pulse.flip_angle_deg == weakest) for pulse, use in zip(pulses, uses, strict=True)
        ]
    excited_s = np.array([p.centre_s for p, use in zip(pulses, uses, strict=True) if use == "excitation"] + [np.inf])
    adc_s = np.array([adc.first_s for adc in events.adcs] + [np.inf])

    def precedes_adc(pulse: StatedPulse) -> bool:
        following = np.searchsorted(excited_s, pulse.centre_s)
        return bool(following and adc_s[np.searchsorted(adc_s, pulse.centre_s)] < excited_s[following])

    # A dummy train has no ADC, but the same pulses as the trains that have one.
    refocusing = {(p.shape, p.amplitude_hz) for p in pulses if precedes_adc(p)}
    return [
        replace(p, use=use or ("refocusing" if (p.shape, p.amplitude_hz) in refocusing else "inversion"))
        for p, use in zip(pulses, uses, strict=True)
    ]


def _likely_use(pulse: StatedPulse, events: Events) -> str:
    """Empty for a pulse that either refocuses or inverts."""
    checkpoint()
    selective = np.linalg.norm(events.waveforms.at(pulse.centre_s)) > NO_GRADIENT_HZ_PER_M
    if not selective and abs(pulse.frequency_hz) > _SPECTRAL_OFFSET_HZ:
        return "saturation"
    return "excitation" if pulse.flip_angle_deg < _LARGEST_EXCITATION_DEG else ""
