"""The applets on Qt's offscreen platform, with the Qt that the installed ARTIQ uses."""

import json
import sys
from argparse import Namespace

import numpy as np
import pytest

pytestmark = pytest.mark.artiq


@pytest.fixture(scope="module")
def qt():
    from pyqtgraph.Qt import QtWidgets

    return QtWidgets.QApplication.instance() or QtWidgets.QApplication(
        ["test", "-platform", "offscreen"]
    )


@pytest.fixture
def shown(qt, monkeypatch):
    """Paints a widget. Qt hands exceptions in painting to the hook rather than raising them."""
    raised = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: raised.append(error))

    def shown(widget, datasets):
        widget.data_changed(datasets, {}, {}, [])
        widget.show()
        for _ in range(2):
            qt.processEvents()
            widget.grab()
        assert not raised
        return widget

    return shown


@pytest.fixture
def view(qt):
    from sbc_lab.analysis.applets.scan import ScanView

    view = ScanView(Namespace(prefix="p"), None)
    yield view
    view.close()


def scan(labels=("red", "blue"), **text):
    keys = ("x", "y", "error", "fit_x", "fit_y")
    series = [
        {"label": label} | {key: f"p.{number}.{key}" for key in keys}
        for number, label in enumerate(labels)
    ]
    plot = {"title": "Flop", "x_label": "Time", "x_unit": "s", "y_label": "P", "series": series}
    datasets = {"p.plot": json.dumps(plot | text)}
    for number in range(len(labels)):
        datasets[f"p.{number}.x"] = np.linspace(0, 90e-6, 4)
        datasets[f"p.{number}.y"] = np.full(4, np.nan)
        datasets[f"p.{number}.error"] = np.full(4, np.nan)
    return datasets


def axis_text(view, side):
    return view.plot.getAxis(side).label.toPlainText().strip()


def test_a_scan_fills_in_and_gains_its_fit(view, shown):
    assert shown(view, {}).summary.text() == "Waiting for the dataset p.plot."
    datasets = scan()
    assert shown(view, datasets).summary.isHidden()
    red, blue = view.drawings
    datasets["p.0.y"][[0, 3]] = 0.1, 0.3
    datasets["p.0.error"][3] = 0.05
    shown(view, datasets)
    np.testing.assert_array_equal(red.points.getData(), [[0, 90e-6], [0.1, 0.3]])
    bars = red.bars.boundingRect()
    assert (bars.left(), bars.top(), bars.bottom()) == pytest.approx((90e-6, 0.25, 0.35))
    assert not blue.bars.isVisible()
    assert (axis_text(view, "bottom"), axis_text(view, "left")) == ("Time (µs)", "P")

    shown(view, datasets | {"p.0.fit_x": [0, 1e-4], "p.0.fit_y": [0.1, 0.4], "p.summary": "n = 2"})
    assert (list(red.fit.getData()[1]), view.summary.text()) == ([0.1, 0.4], "n = 2")
    shown(view, scan())
    assert red.fit.getData()[0] is None or len(red.fit.getData()[0]) == 0
    assert not red.bars.isVisible()


def test_sidebands_have_their_colours_and_the_legend_follows_the_description(view, shown):
    shown(view, scan(["blue", "carrier", "red"]))
    blue, other, red = (drawing.fit.opts["pen"].color() for drawing in view.drawings)
    assert red.red() > 2 * red.blue() and blue.blue() > 2 * blue.red() and other not in (red, blue)
    shown(view, scan(["dip", ""]))
    assert [label.text for _, label in view.plot.legend.items] == ["dip"]


def test_a_unit_that_takes_no_prefix_gets_none(view, shown):
    datasets = scan(["a"]) | {"p.0.y": np.full(4, 1e-3)}
    assert axis_text(shown(view, datasets), "bottom") == "Time (µs)"
    shown(view, datasets | {"p.plot": scan(["a"], x_unit="deg")["p.plot"]})
    assert axis_text(view, "bottom") == "Time (deg)"
    assert view.plot.getAxis("bottom").autoSIPrefixScale == 1


def test_text_is_never_read_as_html(view, shown):
    from pyqtgraph.Qt import QtCore

    text = "<b>n</b> < 1 &amp;"
    shown(view, scan([text], title=text, x_label=text, y_label=text, x_unit=text))
    assert (axis_text(view, "bottom"), axis_text(view, "left")) == (f"{text} ({text})", text)
    assert view.plot.legend.items[0][1].item.toPlainText() == view.title.text() == text
    assert view.title.textFormat() == view.summary.textFormat() == QtCore.Qt.TextFormat.PlainText


def test_a_bad_dataset_replaces_the_plot_with_its_name(view, shown):
    shown(view, scan())
    assert "p.1.y must be" in shown(view, scan() | {"p.1.y": "text"}).summary.text()
    assert view.plot.items == []
    assert len(shown(view, scan()).drawings) == 2


def test_the_scan_applet_subscribes_to_its_prefix_only(view, monkeypatch):
    from sbc_lab.analysis.applets import scan as applet

    started = []
    monkeypatch.setattr(sys, "argv", ["scan", "sbc.flop"])
    monkeypatch.setattr(applet.SimpleApplet, "run", lambda self: started.append(self))
    applet.main()
    started[0].args_init()
    assert started[0].is_dataset_subscribed("sbc.flop.red.y")
    assert not started[0].is_dataset_subscribed("sbc.flop2.plot")


def test_the_table_ages_between_updates(shown, monkeypatch):
    from sbc_lab.analysis.applets import calibrations

    def cells():
        table = widget.table
        return [[table.item(r, c).text() for c in range(4)] for r in range(table.rowCount())]

    fields = ("name", "value", "error", "unit", "age", "max_age", "state")
    rows = [
        ("mode_frequency", 1.2345e6, 120.0, "Hz", 50.0, 600.0, "fresh"),
        ("<i>guess</i>", 2e8, None, "Hz", None, None, "guess"),
    ]
    table = {"wall_time": 1e3, "rows": [dict(zip(fields, row, strict=True)) for row in rows]}
    clock = Namespace(time=lambda: 1005.0)
    monkeypatch.setattr(calibrations, "time", clock)
    widget = calibrations.CalibrationTable(Namespace(dataset="c"), None)
    shown(widget, {"c": json.dumps(table)})
    assert cells() == [
        ["mode_frequency", "1.2345 MHz ± 120 Hz", "55 s", "fresh"],
        ["<i>guess</i>", "200 MHz", "-", "guess"],
    ]
    clock.time = lambda: 1610.0
    assert widget.timer.isActive()
    widget.timer.timeout.emit()
    assert cells()[0][2:] == ["11 min", "old"]
    assert "cannot be shown" in shown(widget, {"c": "[]"}).message.text()
    assert cells() == []
    widget.close()
