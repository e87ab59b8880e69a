"""``sbc-lab demo``: the main job on the virtual lab, ending in a report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sbc_lab.cli import common
from sbc_lab.errors import InputError

if TYPE_CHECKING:
    from sbc_lab.reports.demo_report import Method


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the report goes.")] = Path(
        "sbc-demo"
    ),
    example: common.ExampleOption = None,
    lab: common.LabOption = None,
    settings: common.SetOption = None,
    seed: common.SeedOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Calibrate a virtual lab, cool its ion several ways, and write a report. Changes no lab."""
    common.check_out(out)
    if example:
        from sbc_lab.lab import folder

        if lab:
            raise InputError("--example: give either an example or --lab, not both.")
        lab = common.scratch_folder()
        folder.create(lab, example)
    session = common.open_session(lab, settings, seed, calibrations=common.scratch_folder())
    from sbc_lab.reports import demo_report
    from sbc_lab.reports.demo import run_demo

    path = out / "report.html"
    with common.progress() as say:
        demo = run_demo(session, say)
        say("Writing the report")
        demo_report.report(demo).write(path)
    if as_json:
        common.print_json({"report": path.resolve(), "methods": list(map(_as_json, demo.methods))})
        return
    for table in demo_report.comparison(demo):
        common.print_table(table.header, [list(map(str, row)) for row in table.rows])
        if table.caption:
            common.echo(table.caption)
    common.echo(f"\n{demo_report.gain(demo)}")
    common.echo(f"Report: {path.resolve()}")


def _as_json(method: "Method") -> dict[str, Any]:
    """Each cooled mode under `modes`, and the axial one at the top level too."""
    import sim
    from sbc_lab.schedules import stage_table

    modes: dict[str, dict[str, Any]] = {
        name: {
            "predicted": {
                "ground": mode.populations[0],
                "nbar": mode.nbar,
                "ratio": mode.predicted_ratio,
            },
            "measured": {"ratio": mode.ratio},
            "true_ground": mode.true_populations[0],
        }
        for name, mode in method.modes.items()
    }
    modes[sim.AXIAL]["measured"]["ground"] = method.ground
    return {
        "title": method.title,
        "stages": [stage_table(stage) for stage in method.schedule],
        "elapsed_time": method.elapsed_time,
        **modes[sim.AXIAL],
        "modes": modes,
        "all_ground": method.all_ground,
    }
