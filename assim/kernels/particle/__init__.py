"""Kernels of the particle filters."""
