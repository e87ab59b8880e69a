"""The ``sbc-lab`` command. Each subcommand is the function `command` of one module."""

import importlib
import io
import logging
import sys
from collections.abc import Sequence

import typer

from sbc_lab.cli import common
from sbc_lab.errors import InputError, LabError
from sbc_lab.garbage import seldom_collected

COMMANDS = (
    "demo",
    "init",
    "simulate",
    "optimize",
    "run",
    "calibrate",
    "diagnose",
    "status",
    "history",
    "rollback",
    "fit",
    "check",
    "study",
)


class _Wrapped(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return common.wrap(super().formatMessage(record), common.HANGING)


@seldom_collected()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Bad input exits 2, and a run that fails exits 1."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A legacy Windows code page has no n̄.
    handler = logging.StreamHandler()
    handler.setFormatter(_Wrapped("%(levelname)s: %(message)s"))
    logging.basicConfig(handlers=[handler])
    app = typer.Typer(
        help="Cool a ⁴⁰Ca⁺ ion to its motional ground state with ARTIQ, and keep it there.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"{__name__}.{name}").command)
    try:
        app(args=arguments, prog_name="sbc-lab")
    except (InputError, LabError) as error:
        if "--json" in (sys.argv if arguments is None else arguments):
            typer.echo(f"error: {error}", err=True)  # A program finds the message on one line.
        else:
            common.complain("error", str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
