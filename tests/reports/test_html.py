"""The page needs nothing else, and people's text stays text."""

import base64
from html.parser import HTMLParser

from sbc_lab.analysis.figures import new_figure, plain
from sbc_lab.reports.html import Download, Picture, Report, Section, Table

NASTY = '_<script>"x"</script> $\\nonsense{$ & {{ 7 * 7 }}'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def test_text_stays_text_and_everything_is_embedded(tmp_path):
    figure = new_figure()
    axes = figure.subplots()
    axes.plot([0, 1], label=plain(NASTY))
    assert len(axes.legend().get_texts()) == 1
    blocks = [
        NASTY,
        Table([NASTY], [[NASTY]], NASTY),
        Picture(figure, NASTY),
        Download("a.csv", "n̄"),
    ]
    Report(NASTY, NASTY, [Section(NASTY, blocks)]).write(tmp_path / "page.html")

    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert page.texts.count(NASTY) == 9
    tags = dict(page.tags)
    assert not {"script", "link"} & set(tags)
    assert tags["img"]["alt"] == NASTY
    assert (
        base64.b64decode(tags["img"]["src"].removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    )
    assert base64.b64decode(tags["a"]["href"].partition("base64,")[2]).decode() == "n̄"
