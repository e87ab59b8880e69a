"""Fitting models that are dear to evaluate, and measuring on until a fit is good enough."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from sbc_lab.analysis.fits import Fit, Series, Value
from sbc_lab.analysis.fits.data import POOR_FIT, Array
from sbc_lab.scan.arguments import MAX_SHOTS
from sbc_lab.scan.sweep import Sweep
from sim.threads import one_thread

Parameters = Mapping[str, float]
Model = Callable[[Parameters, Array], Array]

_HOPELESS = 5.0  # χ² per degree of freedom, beyond which larger errors are no remedy.
_BATCHES = 3


class Unknown(NamedTuple):
    """A parameter: where its search starts, its limits, and how well `start` is known already."""

    start: float
    low: float = -math.inf
    high: float = math.inf
    known_to: float = math.inf


def misfit(models: Sequence[Model], series: Sequence[Series], parameters: Parameters) -> float:
    """χ², for choosing between starting points."""
    return sum(
        float(np.sum(((model(parameters, one.x) - one.y) / one.sigma) ** 2))
        for model, one in zip(models, series, strict=True)
    )


@one_thread
def fit_all(
    models: Sequence[Model],
    series: Sequence[Series],
    unknowns: Mapping[str, Unknown],
    starts: Sequence[Parameters] = ({},),
) -> Fit:
    """Fit one model to each series of excitations, from the best of `starts`.

    A sum over Fock states takes a millisecond, so this uses Gauss-Newton steps, which need a tenth
    of the evaluations that `sbc_lab.analysis.fits.fit_model` does, but a good start.
    """
    known, low, high, known_to = np.array(list(unknowns.values())).T
    has_prior = np.isfinite(known_to)
    y = np.concatenate([one.y for one in series])
    shots = np.concatenate([np.asarray(one.shots) for one in series])

    def named(point: Array) -> dict[str, float]:
        return dict(zip(unknowns, point.tolist(), strict=True))

    def expect(point: Array) -> Array:
        return np.concatenate([m(named(point), s.x) for m, s in zip(models, series, strict=True)])

    def residuals(point: Array, sigma: Array) -> Array:
        return np.concatenate(
            [(expect(point) - y) / sigma, ((point - known) / known_to)[has_prior]]
        )

    first = min((named(known) | dict(s) for s in starts), key=lambda s: misfit(models, series, s))
    point = np.clip(list(first.values()), low, high)
    sigma = np.concatenate([one.sigma for one in series])
    # Weights from the data would favour the points that fell low, so the model's take over.
    for _ in range(2):
        found = least_squares(
            residuals, point, bounds=(low, high), x_scale="jac", ftol=1e-3, args=(sigma,)
        )
        point = found.x
        chance = np.clip(expect(point), 1 / (shots + 2), 1 - 1 / (shots + 2))
        sigma = np.sqrt(chance * (1 - chance) / shots)
    chi2, dof = 2 * float(found.cost), len(found.fun) - len(point)
    p_value = float(chdtrc(dof, chi2)) if dof > 0 else math.nan
    norms = np.linalg.norm(found.jac, axis=0)
    if not norms.all() or np.linalg.cond(found.jac / norms) > 1e5:
        return Fit(reason="the data cannot tell the model's parameters apart")
    if p_value < 1e-6 and chi2 > _HOPELESS * dof:
        return Fit(reason=f"the data do not follow the model (χ² = {chi2:.0f} for {dof} points)")
    scaled = found.jac / norms
    errors = np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled))) / norms
    errors *= math.sqrt(chi2 / dof) if p_value < POOR_FIT else 1.0
    return Fit(
        {name: Value(value, named(errors)[name]) for name, value in named(point).items()},
        chi2=chi2,
        dof=dof,
        p_value=p_value,
        series=tuple(series),
        curves=tuple(functools.partial(model, named(point)) for model in models),
    )


def refined(
    measure: Callable[[int], Sequence[Sweep]],
    fit: Callable[[Sequence[Series]], Fit],
    shortfall: Callable[[Fit], float],
    shots: int,
    units: Mapping[str, str],
    most: float = 5.0,
) -> Fit:
    """Measure with `shots`, and go on at the same points until the fit is as precise as wanted.

    `shortfall` is the error over the wanted error. At most `most` times `shots` are spent. The
    values named in `units` are published.
    """
    batches: list[Sequence[Sweep]] = []
    spent, batch = 0, shots
    while True:
        batches.append(measure(batch))
        spent += batch
        series = [
            Series(
                same[0].x, sum(s.y[label] * s.counts[label].shape[1] for s in same) / spent, spent
            )
            for same in zip(*batches, strict=True)
            for label in same[0].y
        ]
        found = fit(series)
        # A fit that failed gets one more batch; a few shots can be unlucky.
        lacking = shortfall(found) ** 2 if found.determined else 3.0 - len(batches)
        batch = min(round(min(1.1 * lacking * spent, most * shots)) - spent, MAX_SHOTS)
        if lacking <= 1.1 or batch < spent / 4 or len(batches) == _BATCHES:
            break
    shown = [(sweep, label) for sweep in batches[-1] for label in sweep.y]
    for index, (sweep, label) in enumerate(shown if found.determined else ()):
        dense = np.linspace(sweep.x.min(), sweep.x.max(), 100)
        sweep.draw(label, dense, found.curve(dense, index))
    wanted = {name: value for name, value in found.values.items() if name in units}
    first = batches[0][0]
    first.results.publish(first.scope, replace(found, values=wanted), units)
    return found
