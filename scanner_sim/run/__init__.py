"""Running one scan: pacing its readouts, and collecting its images."""
