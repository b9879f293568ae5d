"""Figures as pictures."""

import io

from matplotlib.figure import Figure

DPI = 150


def png(figure: Figure) -> bytes:
    """A figure as a PNG file, on white."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DPI, facecolor="white")
    return file.getvalue()
