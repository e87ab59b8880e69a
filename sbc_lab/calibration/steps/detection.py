"""The photon count that separates a bright ion from a dark one."""

import numpy as np

from sbc_lab.analysis import fits
from sbc_lab.calibration.step import HOUR, Measured, Step, quality, required
from sbc_lab.scan import Axis, Scan, Shot
from sbc_lab.scan.results import Plot

_BATCHES = 4


class DetectionThreshold(Step):
    """Dark shots have the 866 off, so this needs no other calibration."""

    name = "detection"
    records = {"detection_threshold": 0.3}
    max_age = 4 * HOUR
    shots = 600

    def measure(self, scan: Scan, shots: int) -> Measured:
        both = {"bright": Shot(pump=False), "dark": Shot(pump=False, dark=True)}
        each = -(-shots // _BATCHES)
        sweep = scan.measure(
            Axis("Batch"), range(_BATCHES), lambda _: both, each, name="shots", watch_ion=False
        )
        keys = [f"{scan.results.prefix}.{sweep.key('counts', label)}" for label in both]
        scan.results.plan_fit("histogram.", "threshold", [{"counts": key} for key in keys])

        bins = np.arange(max(counts.max() for counts in sweep.counts.values()) + 2)
        histogram = Plot(
            scan.results, "histogram", Axis("Photon counts"), bins, list(both), Axis("Shots")
        )
        for label, counts in sweep.counts.items():
            for index, number in enumerate(np.bincount(counts.ravel(), minlength=len(bins))):
                histogram.put(label, index, number, np.sqrt(number))
        fit = fits.threshold(np.concatenate([counts.ravel() for counts in sweep.counts.values()]))
        scan.results.publish(histogram.scope, fit)
        values = required(fit, "The detection threshold").values
        figures = {name: values[name].value for name in ("bright", "dark", "infidelity")}
        return Measured({"detection_threshold": values["threshold"]}, quality(fit) | figures)
