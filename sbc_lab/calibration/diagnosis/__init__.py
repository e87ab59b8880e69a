"""Why the ion is not cold: short measurements that tell the causes apart, and record nothing."""

from sbc_lab.calibration.diagnosis.case import CAUSES, Finding
from sbc_lab.calibration.diagnosis.checks import Diagnosis, diagnose

__all__ = ["CAUSES", "Diagnosis", "Finding", "diagnose"]
