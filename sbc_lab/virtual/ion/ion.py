"""The virtual ion, which is changed by light alone.

Cooling and pumping act on populations, and are solved once for all the shots that play them. The
729 pulses after the last quench keep their coherence: they wait until the 397 reads the ion out,
and are then followed shot by shot.
"""

import logging
import math
from functools import cache, cached_property, lru_cache, partial
from itertools import groupby

import numpy as np

from sbc_lab.virtual.ion.ensemble import Ensemble, Unknown
from sbc_lab.virtual.ion.lines import SHELF, Array, Spectrum
from sbc_lab.virtual.ion.optics import Exposure, Light
from sbc_lab.virtual.ion.pulse import Pulse
from sbc_lab.virtual.ion.solver import Solver
from sbc_lab.virtual.ion.trajectory import Probe, Segments, Urn
from sbc_lab.virtual.ion.truth import Truth

logger = logging.getLogger(__name__)

_QUENCHED = 6  # Lifetimes of D5/2 after which no coherence is left.
_TRAIN = 4  # More pulses than this, with the 854 between them, are pulsed cooling.


@cache
def _warn_of_a_weak_quench() -> None:
    logger.warning(
        "The 854 hardly quenches between the pulses of a train. The virtual ion leaves out the "
        "coherence that a real one would keep there."
    )


@lru_cache(maxsize=256)
def _without_tone(light: Light) -> Light:
    return light._replace(frequency_729=0.0, phase_729=0.0)


def _cools(time: float, light: Light) -> bool:
    """Whether both lasers are on together for longer than D5/2 then lives."""
    return light.rabi_729 > 0 and light.return_rate * time > 1


def _pulses(segments: Segments) -> int:
    """How often the 729 comes on, or changes its frequency or phase."""
    tones = [light.rabi_729 > 0 and (light.frequency_729, light.phase_729) for _, light in segments]
    return sum(bool(b) and a != b for a, b in zip([False, *tones], tones, strict=False))


class State:
    """Populations, and the coherent pulses since. It is never changed, and compared by identity."""

    def __init__(self, ion: "Ion", classes: tuple[Ensemble, ...], unknown: str = "") -> None:
        self._ion, self.classes = ion, classes
        self.unknown = unknown  # Why nothing can be said of the ion, until it is Doppler cooled.
        self.before: State = self  # As the first of the coherent pulses met it.
        self.coherent: Segments = ()
        self.pulsed = False  # Whether it has had a 729 pulse since Doppler cooling.

    def with_pulse(self, time: float, light: Light) -> "State":
        state = State(self._ion, self.classes, self.unknown)
        state.before, state.coherent = self.before, (*self.coherent, (time, light))
        state.pulsed = True
        return state

    @property
    def _weighted(self) -> list[tuple[float, Ensemble]]:
        return list(zip(self._ion.solver.weights, self.classes, strict=True))

    @cached_property
    def shelved(self) -> float:
        """The chance to be in D5/2, before the coherent pulses."""
        return sum(
            weight * float(row.sum())
            for weight, ion in self._weighted
            for level, row in ion.rows.items()
            if level in SHELF
        )

    @cached_property
    def nbars(self) -> tuple[float, ...]:
        """Each mode's n̄, before the coherent pulses."""
        modes = range(len(self._ion.truth.modes))
        return tuple(sum(w * ion.nbar(mode) for w, ion in self._weighted) for mode in modes)

    @cached_property
    def motion(self) -> dict[str, Array]:
        """Each mode's Fock populations, before the coherent pulses."""
        found = {}
        for mode, name in enumerate(self._ion.truth.modes):
            parts = []
            for weight, ion in self._weighted:
                ion = ion.copy()
                ion.settle(mode)
                parts.append(weight * ion.motion(mode))
            size = max(map(len, parts))
            found[name] = np.sum([np.pad(part, (0, size - len(part))) for part in parts], axis=0)
        return found

    @cached_property
    def urn(self) -> Urn:
        return Urn(self._weighted)

    @cached_property
    def probe(self) -> Probe:
        """The coherent pulses, ready to be played."""
        ion, segments = self._ion, self.coherent
        if _pulses(segments) > 1 and any(light.phase_729 is None for _, light in segments):
            raise Unknown(
                "the phase between its 729 pulses depends on a mode of the DDS that is not "
                "modelled, such as phase autoclear. Use the continuous phase mode"
            )
        before = self.before
        return Probe(ion.truth, ion.spectrum, ion.pulse, before.urn, before.nbars, segments)

    @cached_property
    def seen(self) -> tuple["State", "State"]:
        """What is left after the 397 has found the ion bright, and after it has found it dark."""
        time, modes = sum(time for time, _ in self.coherent), self._ion.spectrum.modes
        nbars = tuple(
            round(nbar + mode.heating_rate * time, 1)
            for nbar, mode in zip(self.before.nbars, modes, strict=True)
        )
        return self._ion.thermal(nbars, 0.0), self._ion.thermal(nbars, 1.0)


class _Thermal(State):
    """What Doppler cooling leaves. Most of these never need their populations."""

    def __init__(self, ion: "Ion", nbars: tuple[float, ...], shelved: float) -> None:
        self._ion, self.unknown, self.before, self.coherent = ion, "", self, ()
        self.nbars, self.shelved, self.pulsed = nbars, shelved, False

    @cached_property
    def classes(self) -> tuple[Ensemble, ...]:  # type: ignore[override]
        solver = self._ion.solver
        return (solver.thermal(self.nbars, self.shelved),) * len(solver.weights)


class Ion:
    """The ion's answer to light, for one set of true values. Each step is solved once."""

    def __init__(self, truth: Truth) -> None:
        self.truth, self.spectrum = truth, Spectrum(truth)
        self.solver = Solver(truth, self.spectrum)
        self.after = lru_cache(maxsize=1024)(self._after)
        self.step = lru_cache(maxsize=8192)(self._step)
        self.thermal = lru_cache(maxsize=1024)(partial(_Thermal, self))
        self.pulse = lru_cache(maxsize=16)(partial(Pulse, truth, self.spectrum))
        self.cooled = self.thermal(tuple(mode.initial_nbar for mode in self.spectrum.modes), 0.0)

    def _after(self, state: State, exposure: Exposure) -> State:
        """Before the first pulse the 729's tone does not matter, so more shots can share a step."""
        for idle, run in groupby(exposure.segments, lambda segment: _without_tone(segment[1])):
            segments = list(run)
            while segments and (state.coherent or idle.rabi_729):
                time, light = segments.pop(0)
                state = self.step(state, light, time)
            if segments:
                state = self.step(state, idle, round(sum(time for time, _ in segments), 9))
        return state

    def lost(self, reason: str) -> State:
        """An ion of which nothing can be said, until it is Doppler cooled."""
        return State(self, self.cooled.classes, reason)

    def _step(self, state: State, light: Light, time: float) -> State:
        if light.unmodelled:
            return self.lost(light.unmodelled)
        if light.doppler.fluorescence:
            return self._doppler(state, light, time)
        if state.unknown:
            return state
        try:
            return self._other_light(state, light, time)
        except Unknown as unknown:  # That is no error until somebody counts.
            return self.lost(unknown.reason)

    def _other_light(self, state: State, light: Light, time: float) -> State:
        """Any light but Doppler cooling's either joins the coherent pulses or ends them."""
        earlier, pumping = state.coherent, light.sigma or light.beam_397
        if not earlier:
            if light.rabi_729 and not pumping:
                return state.with_pulse(time, light)
            return self._solved(state, ((time, light),))
        pulses, quenches = _pulses(earlier), [t * x.return_rate for t, x in earlier if x.quenching]
        if _cools(*earlier[0]):
            # The populations' solver ends with a quench, so it has to wait until there is one.
            after = sum(t * x.return_rate for t, x in (*earlier[1:], (time, light)))
            ends = pumping or light.rabi_729 or after > 1
        elif pulses > 1 and not quenches:  # These pulses are meant to interfere.
            if pumping or _cools(time, light):
                raise Unknown("it is cooled or pumped straight after several coherent 729 pulses")
            ends = False
        elif light.rabi_729 and pulses >= _TRAIN and not earlier[-1][1].rabi_729:
            if sum(quenches) < pulses:
                _warn_of_a_weak_quench()
            ends = True
        else:
            quenched = light.quenching and light.return_rate * time > _QUENCHED
            ends = pumping or quenched or _cools(time, light)
        if ends:
            return self.step(self._solved(state.before, earlier), light, time)
        return state.with_pulse(time, light)

    def _solved(self, state: State, segments: Segments) -> State:
        classes = []
        for kind, ion in enumerate(state.classes):
            for time, light in segments:
                ion = self.solver.step(ion, kind, light, time)
            classes.append(ion)
        solved = State(self, tuple(classes))
        solved.pulsed = state.pulsed or (segments[0][1].rabi_729 > 0 and not _cools(*segments[0]))
        return solved

    def _doppler(self, state: State, light: Light, time: float) -> State:
        """n̄ relaxes, and the motion is thermal afterwards.

        Rounding lets successive shots start from the very same state, so that they are solved once.
        """
        lifetimes = light.doppler.friction * time / self.truth.doppler_time
        if lifetimes < (3 if state.unknown else 1e-3):
            return state
        shelved = state.shelved * math.exp(-light.return_rate * time)
        memory, nbars = max(math.exp(-lifetimes), shelved), []
        for nbar, usual in zip(state.nbars, self.cooled.nbars, strict=True):
            limit = round((usual + 0.5) * light.doppler.limit - 0.5, 2)
            nbars.append(max(limit + round((nbar - limit) * memory, 1), 0.0))
        return self.thermal(tuple(nbars), round(shelved, 3))
