"""``sbc-lab demo``: the main job on the virtual lab, ending in a report."""

from pathlib import Path
from typing import Annotated

import typer

from sbc_lab.cli import common
from sbc_lab.errors import InputError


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
    """Calibrate a virtual lab, cool its ion five ways, and write a report. Changes no lab."""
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
    from sbc_lab.schedules import stage_table

    path = out / "report.html"
    with common.progress() as say:
        demo = run_demo(session, say)
        say("Writing the report")
        demo_report.report(demo).write(path)
    if as_json:
        methods = [
            {
                "title": method.title,
                "stages": [stage_table(stage) for stage in method.schedule],
                "elapsed_time": method.elapsed_time,
                "predicted": {
                    "ground": method.populations[0],
                    "nbar": method.result.nbar,
                    "ratio": method.predicted_ratio,
                },
                "measured": {"ground": method.ground, "ratio": method.ratio},
                "true_ground": method.true_populations[0],
            }
            for method in demo.methods
        ]
        common.print_json({"report": path.resolve(), "methods": methods})
        return
    table = demo_report.comparison(demo)
    common.print_table(table.header, [list(map(str, row)) for row in table.rows])
    common.echo(f"{table.caption}\n\nReport: {path.resolve()}")
