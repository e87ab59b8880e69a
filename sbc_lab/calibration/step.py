"""What a calibration step is, and the tools that steps share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from sbc_lab.analysis.fits import Fit, Value
from sbc_lab.errors import LabError
from sbc_lab.lab import Lab
from sbc_lab.lab.quantities import QUANTITIES, Quantity
from sbc_lab.scan import Scan

HOUR = 3600.0
_ERRORS_IN_TOLERANCE = 3


class CalibrationFailed(LabError):
    """A measurement gave no value that may be recorded."""


@dataclass(frozen=True)
class Measured:
    """What a step has found.

    Attributes:
        values: By their calibrated names, with the errors of this measurement alone.
        quality: Figures of the fit, which the records keep.
        revised: Another step's numbers that change with `values`, and are recorded along with them.
        inherited: The error that a number takes over from other calibrations. It is added to the
            recorded error, but says nothing about whether two measurements agree.
    """

    values: Mapping[str, Value]
    quality: Mapping[str, float]
    revised: Mapping[str, Value] = field(default_factory=dict)
    inherited: Mapping[str, float] = field(default_factory=dict)


class Step:
    """One calibration. The experiment of the same name in repository/ runs it.

    Attributes:
        name: What other steps and ``calibration.max_age`` call it.
        records: Each number's tolerance, within which a check passes. It holds for every mode.
        own: Describes any of them that `sbc_lab.lab.quantities` does not.
        needs: The steps that have to be measured first.
        follows: The same, and a change in one of these makes it stale.
        max_age: Seconds until it is checked again, unless lab.toml says otherwise.
        shots: For each point of its first batch.
    """

    name: ClassVar[str]
    records: ClassVar[Mapping[str, float]]
    own: ClassVar[Mapping[str, Quantity]] = {}
    needs: ClassVar[tuple[str, ...]] = ()
    follows: ClassVar[tuple[str, ...]] = ()
    max_age: ClassVar[float]
    shots: ClassVar[int]

    def measure(self, scan: Scan, shots: int) -> Measured:
        """Measure and fit, starting where the value was last. It records nothing."""
        raise NotImplementedError

    @classmethod
    def quantities(cls, lab: Lab) -> dict[str, Quantity]:
        """The numbers that it records in `lab`."""
        ours = {name: q for name, q in lab.quantities.items() if q.experiment == cls.__name__}
        return {name: q for name, q in (ours | dict(cls.own)).items() if not q.lacks(lab.config)}

    @classmethod
    def lacks(cls, lab: Lab) -> str:
        """Why `lab` has nothing for this step to measure; "" if it has."""
        if cls.quantities(lab):
            return ""
        return cls._described(list(cls.records)[-1]).lacks(lab.config)

    @classmethod
    def tolerance(cls, name: str) -> float:
        """Of one of its numbers, whose name may end in a mode's."""
        return cls.records[name if name in cls.records else cls._without_mode(name)]

    def goal(self, name: str) -> float:
        """The error at which to stop measuring."""
        return self.records[name] / _ERRORS_IN_TOLERANCE

    def shortfall(self, name: str, found: Value) -> float:
        """The error of `found` over the `goal`."""
        value = abs(found.value)
        return self._described(name).distance(value + found.error, value) / self.goal(name)

    @classmethod
    def _described(cls, name: str) -> Quantity:
        return cls.own.get(name) or QUANTITIES[name]

    @classmethod
    def _without_mode(cls, name: str) -> str:
        return next(plain for plain in cls.records if name.startswith(f"{plain}_"))


def known(lab: Lab, name: str, guess_error: float) -> Value:
    """A value in use with its error. That of a first guess is the share `guess_error` of it."""
    value = lab.values[name]
    return Value(value, lab.used[name].error if name in lab.used else guess_error * value)


def required(fit: Fit, what: str) -> Fit:
    """`fit`, if it is determined."""
    if not fit.determined:
        raise CalibrationFailed(f"{what} is {fit.verdict}")
    return fit


def quality(fit: Fit) -> dict[str, float]:
    """The figures of merit that a record keeps."""
    figures = {"chi2": fit.chi2, "dof": float(fit.dof), "p_value": fit.p_value}
    return {name: value for name, value in figures.items() if math.isfinite(value)}


def widening(span: float, limit: float) -> Iterator[float]:
    """`span`, doubled again and again until it is `limit`."""
    while span < limit:
        yield span
        span *= 2
    yield limit


def around(centre: float, span: float, step: float) -> np.ndarray:
    """Points from `span` below `centre` to `span` above it, at most `step` apart."""
    return centre + np.linspace(-span, span, 2 * math.ceil(span / step - 1e-9) + 1)


@contextmanager
def assuming(lab: Lab, values: Mapping[str, float]) -> Iterator[None]:
    """Play shots as if `values` had been calibrated."""
    before = lab.values
    lab.values = before | dict(values)
    try:
        yield
    finally:
        lab.values = before
