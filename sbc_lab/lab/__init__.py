"""What a lab is: lab.toml, its calibrated quantities, their records, and what is stale."""

from sbc_lab.lab.lab import LINES, Lab

__all__ = ["LINES", "Lab"]
