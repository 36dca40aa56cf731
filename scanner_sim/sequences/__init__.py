"""Pulse sequences: gradient waveforms, and the readouts that they encode."""
