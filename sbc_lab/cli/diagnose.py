"""``sbc-lab diagnose``: the experiment ``Diagnose``, on the virtual lab."""

import json
import logging
import textwrap
from typing import Any

import typer

from sbc_lab.cli import common


def command(
    lab: common.LabOption = None,
    settings: common.SetOption = None,
    seed: common.SeedOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Measure why the virtual lab's ion is not cold, and say what to do. Nothing is recorded."""
    session = common.open_session(lab, settings, seed)
    experiment = _experiment(session)
    log = logging.getLogger(experiment.__module__)
    with common.progress() as say:
        session.datasets.watchers["sbc.diagnose.check"] = lambda name: say(f"Checking: {name}")
        log.disabled = True  # It would say on stderr what is printed below.
        try:
            outcome = session.run(experiment)
        finally:
            log.disabled = False
    keys = ("findings", "measured", "unchecked")
    found = {key: json.loads(outcome.datasets[f"sbc.diagnose.{key}"]) for key in keys}
    if as_json:
        common.print_json(found | {"lab_seconds": outcome.lab_seconds})
        return
    for rank, finding in enumerate(found["findings"], 1):
        cost = f"costs {finding['cost']:.2f} of ground-state population"
        typer.echo(f"{rank}. {finding['cause']}: {cost}")
        _paragraph(finding["evidence"])
        _paragraph(f"Remedy: {finding['remedy']}")
    if not found["findings"]:
        typer.echo("No fault was found.")
    for reason in dict.fromkeys(found["unchecked"].values()):
        names = [name for name, why in found["unchecked"].items() if why == reason]
        common.echo(f"Not checked: {', '.join(names)}.")
        _paragraph(reason)
    typer.echo(f"{outcome.lab_seconds:.0f} s of lab time. Nothing was recorded.")


def _experiment(session: Any) -> type:
    """The lab's own ``Diagnose``; the packaged one for a lab folder that was made without it."""
    from sbc_lab.lab.folder import EXAMPLE

    file = "repository/calibration/diagnose.py"
    return session.find("Diagnose" if (session.root / file).exists() else str(EXAMPLE / file))


def _paragraph(text: str) -> None:
    typer.echo(textwrap.indent(textwrap.fill(text, 96), "   "))
