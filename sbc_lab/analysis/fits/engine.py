"""Maximum likelihood for any model: Minuit finds the optimum, Fisher information the errors.

Minuit's own Hessian means nothing for a parameter on a limit, and a cold ion or a clean
background puts parameters there all the time.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from iminuit import Minuit
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtrc, xlogy

from sbc_lab.analysis.fits.data import (
    POOR_FIT,
    Array,
    Bound,
    Fit,
    FlatError,
    Index,
    NotDeterminedError,
    Series,
    Value,
    dropped_notes,
    fitter,
)

Model = Callable[..., Array]
Limits = Mapping[str, tuple[float | None, float | None]]

FALSE_ALARM = 2e-4
"""The chance with which noise alone may pass for a signal, at one place in a scan."""
_FEW_POINTS_ALARM = 0.01
TIE, RULED_OUT = 4.0, 9.0
"""Differences in deviance that are two and three standard deviations."""
_NUDGE = 0.01  # Derivatives are taken over this fraction of a standard deviation.
_MAX_EDM = 0.02  # A distance to the minimum of a seventh of a standard deviation.


@dataclass(frozen=True)
class Solution:
    """The optimum of a likelihood, before a model has judged and named its results."""

    model: Model
    """As `solve_stacked` takes it."""
    series: tuple[Series, ...]
    limits: Limits
    unpinned: Sequence[str]
    priors: Mapping[str, Value]
    best: dict[str, float]
    covariance: Array
    """Scaled by `scale`; NaN where the data leave the parameters open."""
    converged: bool
    deviance: float
    chi2: float
    dof: int
    p_value: float
    scale: float
    """The variance of the points over the variance that their shots or errors promise."""

    @property
    def usable(self) -> bool:
        """Whether there are values and errors to be had."""
        return self.converged and bool(np.isfinite(self.covariance).all())

    def value(self, name: str) -> Value:
        return self.derive(lambda best: best[name])

    def derive(self, function: Callable[[Mapping[str, float]], float]) -> Value:
        """A function of the parameters, with its error propagated to first order."""
        if not self.converged:
            raise NotDeterminedError("the fit does not converge")
        if not self.usable:
            raise NotDeterminedError("the data cannot tell the model's parameters apart")
        centre = function(self.best)
        gradient = np.zeros(len(self.best))
        for index, (name, best) in enumerate(self.best.items()):
            moved = best + _NUDGE * math.sqrt(self.covariance[index, index])
            if moved != best:
                gradient[index] = (function({**self.best, name: moved}) - centre) / (moved - best)
        return Value(float(centre), math.sqrt(max(float(gradient @ self.covariance @ gradient), 0)))

    def require_signal(self, reason: str, one_level: bool = False) -> None:
        """Give up with `reason` unless the model beats a constant by more than chance would.

        Each series has a constant of its own, unless all must be at `one_level`.
        """
        groups = [self.series] if one_level else [(series,) for series in self.series]
        gain = (sum(flat_deviance(*group) for group in groups) - self.deviance) / self.scale
        extra = max(len(self.best) - len(groups), 1)
        varies = any(np.ptp(np.concatenate([one.y for one in group])) for group in groups)
        if all(series.weighted for series in self.series):
            chance = chdtrc(extra, gain)
        else:
            chance = fdtrc(extra, self.dof, gain / extra)
            # A few points hardly show their own noise, so even a clear line is only this unlikely.
            if self.dof < 10 and varies and chance < _FEW_POINTS_ALARM:
                return
            if varies and FALSE_ALARM <= chance < 0.05:
                reason = "without shots or errors, the signal cannot be told from the scatter"
        if not chance < FALSE_ALARM or not varies:
            raise FlatError(reason)

    def holding(self, name: str, value: float) -> "Solution":
        """The best fit with one parameter held at `value`."""
        model = functools.partial(self.model, **{name: value})
        start = {other: best for other, best in self.best.items() if other != name}
        return solve_stacked(model, self.series, start, self.limits, self.unpinned, self.priors)

    def extended(self, start: Mapping[str, float], limits: Limits, gain: float) -> "Solution":
        """The fit with more parameters set free, if it lowers the deviance by `gain`; else this."""
        if self.dof < 2:
            return self
        start, limits = {**self.best, **start}, {**self.limits, **limits}
        wider = solve_stacked(self.model, self.series, start, limits, self.unpinned, self.priors)
        better = self.deviance - wider.deviance > gain * wider.scale
        return wider if wider.usable and (better or not self.usable) else self

    def cost_of(self, name: str, value: float) -> float:
        """The squared number of standard deviations by which the data disfavour `value`."""
        return (self.holding(name, value).deviance - self.deviance) / self.scale

    def limit(self, name: str, direction: int, sigmas: float = 2.0) -> float:
        """How far a parameter can go up (+1) or down (−1) until the data object by `sigmas`.

        All the others are fitted again on the way, so this holds where an error bar does not.
        """
        best, end = self.best[name], self.limits[name][direction > 0]
        assert end is not None
        room, index = abs(end - best), list(self.best).index(name)
        error = np.nan_to_num(self.covariance[index, index] ** 0.5)

        @functools.cache
        def excess(distance: float) -> float:
            cost = self.cost_of(name, best + direction * distance) if distance else 0.0
            beyond = math.sqrt(max(cost, 0)) / sigmas - 1
            return 0.0 if abs(beyond) < 0.03 else beyond

        inside, outside = 0.0, min(max(sigmas * error, room / 1e4), room)
        while excess(outside) < 0:
            if outside == room:
                return end
            inside, outside = outside, min(2 * outside, room)
        distance = brentq(excess, inside, outside, xtol=1e-4 * outside, disp=False)
        return float(best + direction * distance)

    def fit(
        self,
        values: Mapping[str, Value] | None = None,
        notes: Sequence[str] = (),
        bounds: Mapping[str, Bound] | None = None,
    ) -> Fit:
        """The result, with `values` or else every parameter."""
        return Fit(
            values=values or {name: self.value(name) for name in self.best},
            notes=(*dropped_notes(self.series), *notes),
            chi2=self.chi2,
            dof=self.dof,
            p_value=self.p_value,
            series=self.series,
            curves=tuple(functools.partial(self._curve, k) for k in range(len(self.series))),
            bounds=bounds or {},
        )

    def _curve(self, index: int, x: Array) -> Array:
        return self.model(np.full(len(x), index), x, **self.best) + np.zeros(len(x))


@fitter
def fit_model(
    model: Model, series: Series, start: Mapping[str, float], limits: Limits | None = None
) -> Fit:
    """Fit ``model(x, **parameters)`` from `start`, within `limits` (low, high; None is open)."""
    return solve([model], [series], start, limits).fit()


def flat_deviance(*series: Series) -> float:
    """The deviance of the one constant that suits all these series best."""
    weights = np.concatenate([s.sigma**-2 if s.shots is None else s.shots for s in series])
    level = np.average(np.concatenate([one.y for one in series]), weights=weights)
    return sum(_deviance(one, np.full_like(one.y, level)) for one in series)


def solve(
    models: Sequence[Model],
    series: Sequence[Series],
    start: Mapping[str, float],
    limits: Limits | None = None,
    unpinned: Sequence[str] = (),
    priors: Mapping[str, Value] = {},
) -> Solution:
    """Fit ``model(x, **parameters)`` to each series; every model is given all the parameters."""

    def stacked(index: Index, x: Array, /, **parameters: float) -> Array:
        if len(models) == 1:
            return models[0](x, **parameters)
        expected = np.zeros(len(x))
        for k, model in enumerate(models):
            if (rows := index == k).any():
                expected[rows] = model(x[rows], **parameters)
        return expected

    return solve_stacked(stacked, series, start, limits, unpinned, priors)


def solve_stacked(
    model: Model,
    series: Sequence[Series],
    start: Mapping[str, float],
    limits: Limits | None = None,
    unpinned: Sequence[str] = (),
    priors: Mapping[str, Value] = {},
) -> Solution:
    """Fit ``model(index, x, **parameters)`` to all rows at once; `index` numbers each one's series.

    A parameter that ends on a limit is taken to belong there, unless it is in `unpinned`.
    `priors` are what is known of some parameters beforehand; each counts like one more point.
    """
    names = list(start)
    weighted = all(one.weighted for one in series)
    index = np.repeat(np.arange(len(series)), [len(one.y) for one in series])
    x, y = np.concatenate([one.x for one in series]), np.concatenate([one.y for one in series])
    groups = _by_likelihood(series)
    edges = np.cumsum([0, *(len(group.y) for group in groups)]).tolist()
    dof = len(y) - len(names)
    if dof < (0 if weighted else 1):
        raise NotDeterminedError(f"{len(y)} points are too few for {len(names)} parameters")
    bounds = np.array([(limits or {}).get(name, (None, None)) for name in names], dtype=float)
    low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
    first = np.clip([float(start[name]) for name in names], low, high)

    def expect(point: Array) -> list[Array]:
        values = model(index, x, **dict(zip(names, point.tolist(), strict=True))) + np.zeros(len(y))
        return [values[begin:end] for begin, end in itertools.pairwise(edges)]

    known = [(names.index(name), *prior) for name, prior in priors.items() if name in start]

    def pulls(point: Array) -> list[float]:
        return [(point[place] - value) / error for place, value, error in known]

    def deviance(point: Array) -> float:
        misfit = sum(map(_deviance, groups, expect(point)))
        return misfit + unit * sum(pull**2 for pull in pulls(point))

    def linearise(point: Array) -> tuple[Array, Array]:
        """The residuals at `point` and their derivatives, in standard deviations."""
        expected = expect(point)
        sigma = math.sqrt(unit) * np.concatenate(list(map(Series.sigma_around, groups, expected)))
        jacobian = _jacobian(
            lambda p: np.append(np.concatenate(expect(p)) / sigma, pulls(p)), point, low, high
        )
        return (y - np.concatenate(expected)) / sigma, jacobian

    unit = 1.0 if weighted else 0.0
    if not (np.isfinite(first).all() and math.isfinite(deviance(first))):
        raise NotDeterminedError("the model has no finite value at its starting guess")
    # Minuit's tolerance is absolute, so unknown noise needs a rough size of its own.
    least = (1e-7 * np.abs(y).max()) ** 2 or 1.0
    unit = 1.0 if weighted else max(deviance(first) / (10 * len(y)), least)
    steps = 1 / np.linalg.norm(linearise(first)[1], axis=0)
    steps = np.minimum(np.where(np.isfinite(steps), steps, np.abs(first) + 1), (high - low) / 4)
    best, converged = _minimise(lambda p: deviance(p) / unit, first, steps, low, high)

    residuals, jacobian = linearise(best)
    chi2 = float(residuals @ residuals)
    p_value = float(chdtrc(dof, chi2)) if weighted and dof else math.nan
    scale = max(chi2 / dof, 1e-12) if not weighted or p_value < POOR_FIT else 1.0
    pinned = np.minimum(best - low, high - best) * np.linalg.norm(jacobian, axis=0) < 0.02
    pinned &= np.array([name not in unpinned for name in names])
    return Solution(
        model=model,
        series=tuple(series),
        limits=dict(limits or {}),
        unpinned=unpinned,
        priors=priors,
        best=dict(zip(names, best.tolist(), strict=True)),
        covariance=scale * _covariance(jacobian, pinned),
        converged=converged,
        deviance=deviance(best),
        chi2=chi2 * unit,
        dof=dof,
        p_value=p_value,
        scale=scale * unit,
    )


def _by_likelihood(series: Sequence[Series]) -> list[Series]:
    """Neighbours of one kind of noise, joined: a long series costs no more than a short one."""
    joined = []
    for counted, neighbours in itertools.groupby(series, lambda one: one.shots is not None):
        columns = [(one.y, one.sigma if one.shots is None else one.shots) for one in neighbours]
        y, noise = np.concatenate(columns, axis=1)
        joined.append(Series(y, y, shots=noise) if counted else Series(y, y, error=noise))
    return joined


def _deviance(series: Series, expected: Array) -> float:
    """Twice the log-likelihood by which `expected` falls short of a perfect model."""
    if series.shots is None:
        return float(np.sum(((series.y - expected) / series.sigma) ** 2))
    # A model may stray outside 0 to 1. A rounded corner leaves a slope that leads it back.
    corner = 0.02 / series.shots
    dark = np.hypot(expected, corner) + expected
    bright = np.hypot(1 - expected, corner) + 1 - expected
    total, y = dark + bright, series.y
    terms = xlogy(y, y * total / dark) + xlogy(1 - y, (1 - y) * total / bright)
    return float(2 * series.shots @ terms)


def _minimise(
    cost: Callable[[Array], float], first: Array, steps: Array, low: Array, high: Array
) -> tuple[Array, bool]:
    """Run Migrad in units of `steps`, so that a 1 kHz line at 200 MHz is like any other."""

    def point(scaled: Array) -> Array:
        # Minuit can step to NaN on hopeless data, which no model should have to take.
        return np.clip(first + np.nan_to_num(steps * scaled), low, high)

    def finite_cost(scaled: Array) -> float:
        value = cost(point(scaled))
        return value if math.isfinite(value) else 1e30

    lower, upper = (low - first) / steps, (high - first) / steps
    # Minuit sees no slope on a limit, so it starts just inside.
    minuit = Minuit(finite_cost, np.clip(0.0, lower + 0.3, upper - 0.3))
    minuit.errors, minuit.strategy = 1.0, 0
    minuit.limits = list(zip(lower, upper, strict=True))
    minuit.migrad(iterate=3)
    assert minuit.fmin is not None
    return point(np.array(minuit.values)), minuit.valid or minuit.fmin.edm < _MAX_EDM


def _jacobian(function: Callable[[Array], Array], point: Array, low: Array, high: Array) -> Array:
    """Derivatives by differences, each step tuned until it moves `function` by about `_NUDGE`."""
    centre = function(point)
    columns = []
    for index, value in enumerate(point):
        above, below = high[index] - value, value - low[index]
        room = min(max(above, below), (high[index] - low[index]) / 100)
        step = min(1e-7 * abs(value) or 1e-9, room)
        slope = np.zeros_like(centre)
        for _ in range(8):
            moved = point.copy()
            moved[index] += step if step <= above else -step
            change = function(moved) - centre
            size = float(np.linalg.norm(change))
            if not math.isfinite(size):
                break
            if size:
                slope = change / (moved[index] - value)
            wanted = min(step * min(_NUDGE / size if size else math.inf, 1e5), room)
            if 0.02 < step / wanted < 5:
                break
            step = wanted
        columns.append(slope)
    return np.column_stack(columns)


def _covariance(jacobian: Array, pinned: Array) -> Array:
    """The inverse information. A parameter on a limit has an error, but adds to no other's."""
    covariance = np.zeros((len(pinned), len(pinned)))
    free = np.flatnonzero(np.logical_not(pinned))
    if free.size:
        covariance[np.ix_(free, free)] = _inverse_information(jacobian[:, free])
    for index in np.flatnonzero(pinned):
        covariance[index, index] = _inverse_information(jacobian[:, [index, *free]])[0, 0]
    return covariance


def _inverse_information(jacobian: Array) -> Array:
    norms = np.linalg.norm(jacobian, axis=0)
    if np.isfinite(norms).all() and norms.all():
        _, singular, rotation = np.linalg.svd(jacobian / norms, full_matrices=False)
        if singular[-1] > 1e-5:
            return (rotation.T / singular**2) @ rotation / np.outer(norms, norms)
    return np.full((len(norms), len(norms)), np.nan)
