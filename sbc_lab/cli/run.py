"""``sbc-lab run``: one experiment on the virtual lab."""

import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbc_lab.cli import common
from sbc_lab.errors import InputError, LabError

if TYPE_CHECKING:
    from sbc_lab.virtual.session import Outcome


def command(
    experiment: Annotated[str, typer.Argument(help="A class in repository/, or a .py file.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="Its arguments, as in cooling_time=2ms."),
    ] = None,
    vcd: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save every signal, for GTKWave.")
    ] = None,
    hdf5: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the datasets, as a master would.")
    ] = None,
    core: Annotated[
        str,
        typer.Option(
            metavar="interpreted|emulated",
            help="Run kernels as Python, or compile them and emulate the crate's processor.",
        ),
    ] = "interpreted",
    lab: common.LabOption = None,
    settings: common.SetOption = None,
    seed: common.SeedOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Run an experiment on the virtual lab, even if device_db.py is a real one."""
    given = {}
    for argument in arguments or ():
        name, equals, value = argument.partition("=")
        if not equals:
            raise InputError(f"{argument!r} must be NAME=VALUE, as in cooling_time=2ms.")
        given[name.strip()] = value.strip().strip("\"'")
    if Path(given.get("schedule", "")).is_file():
        given["schedule"] = str(Path(given["schedule"]).resolve())
    for option, path in (("--vcd", vcd), ("--hdf5", hdf5)):
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"{option}: {path} must name a file in a folder that exists.")

    session = common.open_session(lab, settings, seed, core=core.strip().lower())
    from sbc_lab.cli.run_output import print_outcome, watching

    scope: Any = [] if vcd else None
    try:
        with redirect_stdout(sys.stderr if as_json else sys.stdout), watching(session, experiment):
            outcome = session.run(experiment, given, scope)
    except (InputError, LabError):
        raise
    except Exception as error:
        if type(error).__name__ == "CompileError":  # The compiler has printed its reasons.
            raise LabError(f"{experiment}: a kernel does not compile.") from error
        if not type(error).__name__.startswith(("RTIO", "DMA")):
            # A fault in someone's own experiment: show where.
            typer.echo(getattr(error, "artiq_core_exception", traceback.format_exc()), err=True)
        raise LabError(f"{type(error).__name__}: {error}") from error
    finally:
        # What was played before a failure is what one most wants to look at.
        if session.last and session.last.lab_seconds:
            _save(session.last, hdf5, vcd, scope)

    if as_json:
        common.print_json({"datasets": outcome.datasets, "lab_seconds": outcome.lab_seconds})
    else:
        print_outcome(session, outcome)


def _save(outcome: "Outcome", hdf5: Path | None, vcd: Path | None, scope: Any) -> None:
    from sbc_lab.files import write_text
    from sbc_lab.virtual.crate.waveforms import signals, vcd_text

    if vcd:
        write_text(vcd, vcd_text(signals(scope)))
    if hdf5:
        import h5py

        with h5py.File(hdf5, "w") as file:
            outcome.manager.write_hdf5(file)
