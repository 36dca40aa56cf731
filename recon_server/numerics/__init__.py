"""Operators and solvers on plain arrays."""
