"""Every calibration's value, age and state: ``python -m sbc_lab.analysis.applets.calibrations``."""

import time
from argparse import Namespace
from collections.abc import Mapping

from artiq.applets.simple import SimpleApplet
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from sbc_lab.analysis.applets.datasets import Calibration, Calibrations, read_json
from sbc_lab.analysis.applets.label import PlainLabel
from sbc_lab.errors import InputError
from sbc_lab.lab.record_text import show_age, show_value

_COLUMNS = ("Calibration", "Value", "Age", "State")
_COLOURS = {"fresh": "#c8ebc8", "old": "#ffe9a8", "stale": "#f7bcbc", "guess": "#dddddd"}


class CalibrationTable(QtWidgets.QWidget):
    """Ages go on growing between updates of the dataset."""

    def __init__(self, args: Namespace, requests: object) -> None:
        super().__init__()
        self.key = args.dataset
        self.calibrations = Calibrations(wall_time=0, rows=[])
        self.message = PlainLabel()
        self.table = QtWidgets.QTableWidget(0, len(_COLUMNS))
        self.table.setHorizontalHeaderLabels(_COLUMNS)
        self.table.setEditTriggers(QtWidgets.QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.horizontalHeader().setStretchLastSection(True)
        self.table.verticalHeader().hide()
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.message)
        layout.addWidget(self.table)
        self.setWindowTitle("Calibrations")
        self.resize(560, 380)
        self.timer = QtCore.QTimer(self)
        self.timer.timeout.connect(self._fill)
        self.timer.start(1000)

    def data_changed(self, datasets: Mapping[str, object], *unused: object) -> None:
        try:
            self.calibrations, message = read_json(Calibrations, datasets, self.key), ""
        except InputError as error:
            self.calibrations, message = Calibrations(wall_time=0, rows=[]), str(error)
        self.message.display(message)
        self._fill()

    def _fill(self) -> None:
        rows = self.calibrations.at(time.time())
        self.table.setRowCount(len(rows))
        for number, row in enumerate(rows):
            cells = [QtWidgets.QTableWidgetItem(text) for text in _texts(row)]
            cells[-1].setBackground(QtGui.QColor(_COLOURS[row.state]))
            cells[-1].setForeground(QtGui.QColor("black"))
            for column, cell in enumerate(cells):
                self.table.setItem(number, column, cell)
        for column in range(len(_COLUMNS) - 1):
            self.table.resizeColumnToContents(column)
        self.table.resizeRowsToContents()


def _texts(row: Calibration) -> tuple[str, ...]:
    return row.name, show_value(row.value, row.error, row.unit), show_age(row.age), row.state


def main() -> None:
    applet = SimpleApplet(CalibrationTable, "Show every calibration's value, age and state")
    applet.add_dataset("dataset", "the table's dataset (default: %(default)s)", required=False)
    applet.argparser.set_defaults(dataset="sbc.calibrations")
    applet.run()


if __name__ == "__main__":
    main()
