"""The shot and scan loop that all experiments share."""

from sbc_lab.hardware.schedule import Recipe
from sbc_lab.hardware.shot import Probe, Shot, Wait, sidebands
from sbc_lab.scan.experiment import Scan
from sbc_lab.scan.results import Axis

__all__ = ["Axis", "Probe", "Recipe", "Scan", "Shot", "Wait", "sidebands"]
