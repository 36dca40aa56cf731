"""Stage 4, from Frame to Estimate: the reconstruction algorithms."""
