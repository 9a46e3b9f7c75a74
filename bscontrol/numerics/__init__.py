"""Compilation, and small kernels that the others share."""
