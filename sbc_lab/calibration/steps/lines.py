"""The two Zeeman lines."""

from sbc_lab.analysis.fits import Value
from sbc_lab.calibration.spectroscopy import locate, search
from sbc_lab.calibration.step import HOUR, Measured, Step, quality
from sbc_lab.scan import Scan


class LineFrequencies(Step):
    """The carriers of the pumping and the cooling line."""

    name = "lines"
    records = {"line_cooling": 500, "line_pumping": 20e3}
    needs = ("detection",)
    max_age = HOUR / 4
    shots = 60
    thorough = 2

    def measure(self, scan: Scan, shots: int) -> Measured:
        lab = scan.lab
        pumping = search(scan, "pumping", "line_pumping", 0, shots)
        cooling = locate(scan, "cooling", 0, "line_cooling" in lab.used, shots)
        values = {
            name: Value(lab.values[name] + fit.values["centre"].value, fit.values["centre"].error)
            for name, fit in (("line_pumping", pumping), ("line_cooling", cooling))
        }
        return Measured(values, quality(cooling))
