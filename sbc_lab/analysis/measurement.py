"""Data that are ready to be fitted, wherever they were read from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sbc_lab.analysis.fits import KINDS, Fit, Series, threshold
from sbc_lab.analysis.fits.data import Array


@dataclass(frozen=True)
class Measurement:
    """The series of one fit, with what to call them. Units are SI, without a prefix.

    The kind "threshold" has photon `counts` in place of `series`.
    """

    name: str
    kind: str
    series: tuple[Series, ...] = ()
    labels: tuple[str, ...] = ()
    counts: Array | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    x_label: str = ""
    x_unit: str = ""
    y_label: str = ""
    y_unit: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of_counts(cls, name: str, counts: Array, notes: tuple[str, ...] = ()) -> "Measurement":
        """Photon counts, one for each shot, from which to find a threshold."""
        axes = {"x_label": "Photon counts", "y_label": "Share of shots"}
        return cls(name, "threshold", (), ("",), counts, {}, notes=notes, **axes)

    def fit(self) -> Fit:
        """The fit, with the reader's notes before its own."""
        if self.counts is not None:
            fit = threshold(self.counts)
        else:
            fit = KINDS[self.kind](*self.series, **self.options)
        return replace(fit, notes=(*self.notes, *fit.notes))
