"""``sbc-lab rollback``: go back to a calibration's previous value."""

from contextlib import suppress

from sbc_lab.cli import common
from sbc_lab.cli.history import NameArgument, check_name
from sbc_lab.errors import InputError


def command(
    name: NameArgument,
    lab: common.LabOption = None,
    settings: common.SetOption = None,
    seed: common.SeedOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Go back to a calibration's previous value. No record is deleted."""
    from sbc_lab.lab import graph
    from sbc_lab.lab.record_text import show_value

    opened = common.open_lab(lab, settings, seed)
    check_name(opened, name)
    if name not in opened.records:
        raise InputError(f"{name} has no record, so there is nothing to roll back.")
    replaced = opened.records[name]
    restored = opened.store.rollback(name, opened.now())
    # A threshold holds only for the detection time that it was measured at.
    both = {"detection_threshold", "detection_time"} if name.startswith("detection_") else set()
    for other in both - {name}:
        with suppress(InputError):  # Records from before the time was calibrated have none.
            opened.store.rollback(other, opened.now())
    opened.reload()
    rows = graph.states(opened)
    stale = [row.name for row in rows if row.state == "stale"]

    if as_json:
        common.print_json({"restored": dict(restored), "replaced": dict(replaced), "stale": stale})
        return
    new, old = (show_value(r.value, r.error, r.unit) for r in (restored, replaced))
    common.echo(f"{name} is {new} again, in place of {old}.")
    own = {row.experiment for row in rows if row.name == name}
    together = [row.name for row in rows if row.experiment in own and row.state != "guess"]
    if others := [other for other in together if other not in {name, *both}]:
        common.echo(f"Measured with it, and not changed: {', '.join(others)}.")
    if stale:
        common.echo(f"Stale: {', '.join(stale)}. `sbc-lab status` says what to run.")
