"""What every Matplotlib figure starts from."""

from matplotlib.figure import Figure

from sbc_lab.units import printable


def new_figure(width: float = 7.5, height: float = 4.0) -> Figure:
    """An empty figure, in inches, that shares no state with pyplot."""
    return Figure(figsize=(width, height), layout="constrained")


def plain(label: str) -> str:
    """A person's text as a Matplotlib label: never mathtext, and never hidden from a legend."""
    text = printable(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
