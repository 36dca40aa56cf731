"""The emulated scanner: a sequence played on an object."""
