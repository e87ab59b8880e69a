"""Kernels run as Python, on dummy drivers. This needs no ARTIQ."""
