"""Numba kernels for the CPU, behind torch operators."""
