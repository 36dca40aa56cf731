"""Sorting readouts into frames, and knowing when a frame is complete."""
