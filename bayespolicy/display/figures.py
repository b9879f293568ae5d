"""Figures as pictures."""

import io

from matplotlib.figure import Figure


def png(figure: Figure, dpi: int = 150) -> bytes:
    """A figure as a PNG file, on white."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi, facecolor="white")
    return file.getvalue()
