"""Kernels compiled by ARTIQ, with its own drivers, and run on an emulated RISC-V processor."""
