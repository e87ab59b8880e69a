"""Released import paths that have moved. Nothing in `sim` or `sbc_lab` uses them.

It stands beside both packages because each has to `install` it, and `sim` knows nothing of
`sbc_lab`.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType

# A released module, with all that is below it → where it is now.
MOVED = {
    "sim.atom": "sim.ion.atom",
    "sim.apparatus": "sim.ion.apparatus",
    "sim.fock": "sim.ion.fock",
    "sim.thermometry": "sim.ion.thermometry",
    "sim.band": "sim.solvers.band",
    "sim.bloch": "sim.solvers.bloch",
    "sim.drive": "sim.solvers.drive",
    "sim.errors": "sim.solvers.errors",
    "sim.fast": "sim.solvers.fast",
    "sim.krylov": "sim.solvers.krylov",
    "sim.ladder": "sim.solvers.ladder",
    "sim.light": "sim.solvers.light",
    "sim.master": "sim.solvers.master",
    "sim.motion": "sim.solvers.motion",
    "sim.pulse": "sim.solvers.pulse",
    "sim.simulation": "sim.solvers.simulation",
    "sim.validity": "sim.solvers.validity",
    "sim.optimize": "sim.search.optimize",
    "sim.survey": "sim.search.survey",
    "sbc_lab.hardware.laser_729": "sbc_lab.hardware.faults",
    "sbc_lab.hardware.meter": "sbc_lab.hardware.faults",
    "sbc_lab.hardware.pdh": "sbc_lab.hardware.faults",
    "sbc_lab.hardware.ttl": "sbc_lab.hardware.faults",
    "sbc_lab.config": "sbc_lab.lab.config",
    "sbc_lab.devices": "sbc_lab.lab.devices",
    "sbc_lab.folder": "sbc_lab.lab.folder",
    "sbc_lab.calibration.graph": "sbc_lab.lab.graph",
    "sbc_lab.calibration.routines": "sbc_lab.calibration.steps",
    "sbc_lab.calibration.records": "sbc_lab.lab.records",
    "sbc_lab.calibration.record_file": "sbc_lab.lab.record_file",
    "sbc_lab.calibration.record_text": "sbc_lab.lab.record_text",
    "sbc_lab.calibration.record_plot": "sbc_lab.analysis.record_plot",
    "sbc_lab.calibration.mirror": "sbc_lab.scan.mirror",
    "sbc_lab.analysis.fits.exponential": "sbc_lab.analysis.fits.trends",
    "sbc_lab.analysis.fits.line": "sbc_lab.analysis.fits.trends",
    "sbc_lab.analysis.fits.light_shift": "sbc_lab.analysis.fits.repumper",
    "sbc_lab.analysis.fits.power": "sbc_lab.analysis.fits.repumper",
    "sbc_lab.analysis.fits.tail": "sbc_lab.analysis.fits.fock",
    "sbc_lab.analysis.fits.ratio": "sbc_lab.analysis.fits.sidebands",
    "sbc_lab.analysis.columns": "sbc_lab.analysis.readers.columns",
    "sbc_lab.analysis.results": "sbc_lab.analysis.readers.results",
    "sbc_lab.analysis.table": "sbc_lab.analysis.readers.table",
    "sbc_lab.analysis.report": "sbc_lab.reports.html",
    "sbc_lab.analysis.demo_report": "sbc_lab.reports.demo_report",
    "sbc_lab.analysis.study": "sbc_lab.reports.study",
    "sbc_lab.virtual.demo": "sbc_lab.reports.demo",
    "sbc_lab.virtual.optics": "sbc_lab.virtual.ion.optics",
    "sbc_lab.virtual.truth": "sbc_lab.virtual.ion.truth",
    "sbc_lab.virtual.bench": "sbc_lab.virtual.crate.bench",
    "sbc_lab.virtual.electronics": "sbc_lab.virtual.crate.electronics",
    "sbc_lab.virtual.events": "sbc_lab.virtual.crate.events",
    "sbc_lab.virtual.lanes": "sbc_lab.virtual.crate.lanes",
    "sbc_lab.virtual.timeline": "sbc_lab.virtual.crate.timeline",
    "sbc_lab.virtual.waveforms": "sbc_lab.virtual.crate.waveforms",
    "sbc_lab.virtual.interpreter": "sbc_lab.virtual.cores.interpreted.interpreter",
    "sbc_lab.virtual.drivers": "sbc_lab.virtual.cores.interpreted.drivers",
}
# A class's module → the class, its released property, and the function that it has become.
MOVED_PROPERTIES = {"sbc_lab.lab.lab": ("Lab", "hardware", "sbc_lab.hardware.timing.overheads")}


def _present_name(name: str) -> str | None:
    parent, _, child = name.rpartition(".")
    if name in MOVED:
        return MOVED[name]
    moved = parent and _present_name(parent)
    return f"{moved}.{child}" if moved else None


class _WithProperty(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        owner, name, function = MOVED_PROPERTIES[module.__name__]
        setattr(getattr(module, owner), name, property(lambda self: resolve_name(function)(self)))


class _KeepsFunctions(ModuleType):
    """A package whose function `ratio` stays, though an import binds the module `ratio` to it."""

    def __setattr__(self, name: str, value: object) -> None:
        if not (isinstance(value, ModuleType) and callable(vars(self).get(name))):
            super().__setattr__(name, value)


class _Aliases(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in MOVED_PROPERTIES and (spec := PathFinder.find_spec(fullname, path)):
            spec.loader = _WithProperty(fullname, str(spec.origin))
            return spec
        return ModuleSpec(fullname, self) if _present_name(fullname) else None

    def exec_module(self, module: ModuleType) -> None:
        parent, _, child = module.__name__.rpartition(".")
        if callable(vars(sys.modules[parent]).get(child)):
            sys.modules[parent].__class__ = _KeepsFunctions
        # An import returns whatever it finds in sys.modules afterwards.
        sys.modules[module.__name__] = importlib.import_module(str(_present_name(module.__name__)))


_FINDER = _Aliases()


def install() -> None:
    """Make the released paths importable in this process."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
