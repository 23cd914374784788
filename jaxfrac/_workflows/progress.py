"""The progress bar of long work."""

import sys
from typing import TYPE_CHECKING

import jax

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(name: str, progress: bool | None, **options: object) -> "tqdm":
    """A tqdm bar on stderr. By default it appears only once the work has taken a while."""
    from tqdm.auto import tqdm  # A top-level import would slow `import jaxfrac`.

    is_live = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    # A program with no console, as under pythonw, has no stderr.
    is_off = progress is False or sys.stderr is None or jax.process_index() > 0
    delay, interval = _QUIET_SECONDS if progress is None else 0, 0.1 if is_live else 5.0
    return tqdm(desc=name, delay=delay, mininterval=interval, disable=is_off, **options)
