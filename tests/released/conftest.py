"""Where today's product differs from a frozen release on purpose."""

import pytest

from sbc_lab import offline

# A test of the release → why it fails, and the test in test_differences.py that stands for it.
DIFFERENCES = {
    "test_every_pulse_has_its_length_frequency_and_level[detuned]": (
        "Doppler cooling is lengthened for the amplifier's exact on-time, which 0.1.0 overestimated"
        ": test_only_the_amplifiers_rest_is_shorter"
    ),
}
if offline.has_artiq():
    DIFFERENCES |= dict.fromkeys(
        (
            "test_import_paths_and_parameters[sbc_lab.hardware.cooling]",
            "test_import_paths_and_parameters[sbc_lab.calibration.experiment]",
        ),
        "These were frozen without ARTIQ, and pass there. With it, they inherit its own "
        "constructor, whose first parameter had another name in 0.1.0 too",
    )


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name in DIFFERENCES and "released" in item.path.parts:
            item.add_marker(pytest.mark.xfail(reason=DIFFERENCES[item.name], strict=True))
