"""The progress bar of long fits."""

import sys
from typing import Any


def progress_bar(total: int, label: str, show: bool | None) -> Any:
    """A tqdm bar. With `show` None it appears in a terminal or a notebook, but not in a log."""
    from tqdm import tqdm

    if show is None:
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        show = shell is not None or sys.stderr.isatty()
    return tqdm(total=total, desc=label, disable=not show, leave=False, mininterval=0.5)
