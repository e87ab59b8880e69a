"""``sbc-lab init``: a new lab folder."""

from pathlib import Path
from typing import Annotated

import typer

from sbc_lab.cli import common
from sbc_lab.errors import InputError


def command(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the lab.")],
    example: common.ExampleOption = None,
    lab: common.LabOption = None,
    settings: common.SetOption = None,
    seed: common.SeedOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Write device_db.py, repository/, calibrations/ and tests/. No file is replaced."""
    from sbc_lab.lab import folder

    if lab or settings:
        raise InputError(
            f"{'--lab' if lab else '--set'}: init copies the example as it is. "
            "Edit calibrations/lab.toml in the new folder afterwards."
        )
    folder.create(directory, example or "paper")
    if as_json:
        common.print_json({"lab": directory.resolve()})
    else:
        common.echo(
            f"Made a virtual lab in {directory}. In that folder, try `sbc-lab calibrate` and "
            "`sbc-lab run Cooling`, or start artiq_master."
        )
