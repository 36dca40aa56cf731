"""From an object, coils and a path through k-space to samples."""
