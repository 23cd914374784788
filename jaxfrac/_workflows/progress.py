"""The progress bar of long work."""

import sys
from typing import Any

import jax

_QUIET_SECONDS = 2.0


def progress_bar(name: str, progress: bool | None, **options: Any) -> Any:
    """tqdm's, on stderr. By default it appears only once the work has taken a while."""
    from tqdm.auto import tqdm  # Here, to keep `import jaxfrac` quick.

    is_live = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    return tqdm(
        desc=name,
        delay=_QUIET_SECONDS if progress is None else 0,
        mininterval=0.1 if is_live else 5.0,
        # A program with no console, as under pythonw, has no stderr.
        disable=progress is False or sys.stderr is None or jax.process_index() > 0,
        **options,
    )
