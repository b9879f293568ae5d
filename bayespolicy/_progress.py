"""Progress bars for long steps."""

import sys
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # no background thread


def progress_bar(label: str, total: int | None, show: bool, unit: str = "draws") -> Any:
    """A bar on standard error that appears only once its step has taken a second, and then clears."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules  # a log gets far fewer updates
    pace = 0.2 if live else 5.0
    return _Bar(
        desc=label, total=total, unit=f" {unit}", disable=not show, delay=1.0, mininterval=pace, leave=False
    )
