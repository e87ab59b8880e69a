"""One self-contained HTML page of text, tables and figures. All text is escaped."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from sbc_lab import __version__
from sbc_lab.files import write_text


@dataclass(frozen=True)
class Table:
    """Rows of cells, already formatted. The row at index `highlight` is set in bold.

    A cell stays on one line, unless it is as long as a sentence.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    highlight: int | None = None


@dataclass(frozen=True)
class Picture:
    """A figure, and the caption that is also its alternative text."""

    figure: Figure
    caption: str = ""

    @property
    def uri(self) -> str:
        image = io.BytesIO()
        self.figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        return _data_uri("image/png", image.getvalue())


@dataclass(frozen=True)
class Download:
    """A text file, such as CSV, that travels inside the page."""

    name: str
    text: str

    @property
    def uri(self) -> str:
        return _data_uri("application/octet-stream", self.text.encode())


Block = str | Table | Picture | Download


@dataclass(frozen=True)
class Section:
    """A heading and what follows it; a string is a paragraph."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Report:
    """A page that needs no other file, no script and no network."""

    title: str
    intro: str
    sections: Sequence[Section]

    def html(self) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("sbc_lab.reports"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.tests["table"] = lambda block: isinstance(block, Table)
        environment.tests["picture"] = lambda block: isinstance(block, Picture)
        return environment.get_template("report.html").render(report=self, version=__version__)

    def write(self, path: Path) -> None:
        write_text(path, self.html())


def _data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
