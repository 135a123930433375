"""Triton kernels for CUDA, behind torch operators. Triton is imported on first use."""
