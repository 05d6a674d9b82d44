"""Kernels of the exact filters."""
