"""What can stop a run on the hardware's side."""

from sbc_lab.errors import LabError


class NoTrigger(LabError):
    """The line trigger does not fire."""


class LockLost(LabError):
    """The 854 is out of lock."""


class NoSeed(LabError):
    """The tapered amplifier has no seed light."""


class NoTone(LabError):
    """The EOM is not running."""


class MeterError(LabError):
    """The meter or its controller did not give a reading."""
