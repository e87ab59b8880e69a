"""What a core device raises."""

__all__ = ["CacheError", "DMAError", "RTIOOverflow", "RTIOUnderflow"]


class RTIOUnderflow(Exception):
    """An event was submitted after its time had passed."""


class RTIOOverflow(Exception):
    """An input FIFO was not read in time."""


class CacheError(Exception):
    """A row of the cache was replaced while the kernel was using it."""


class DMAError(Exception):
    """A DMA trace or handle is not valid."""
