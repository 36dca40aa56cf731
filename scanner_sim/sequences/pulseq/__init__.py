"""Playing Pulseq files."""

from scanner_sim.sequences.pulseq.sequence import PulseqSequence, PulseqSettings

__all__ = ["PulseqSequence", "PulseqSettings"]
