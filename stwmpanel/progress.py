"""Progress bars, which appear only once work has proved long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

#: Seconds of work before a bar appears.
DELAY = 2.0

Item = TypeVar("Item")
_enabled: ContextVar[bool] = ContextVar("progress", default=True)


@contextmanager
def showing(enabled: bool) -> Iterator[None]:
    """Silence every bar inside the block unless `enabled`. An outer silence wins."""
    token = _enabled.set(enabled and _enabled.get())
    try:
        yield
    finally:
        _enabled.reset(token)


def track(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, with a bar on standard error after `DELAY` seconds."""
    if not _enabled.get():
        return items
    # tqdm.auto warns in a notebook that has no widgets; the text bar works everywhere.
    from tqdm import tqdm

    bar: Iterable[Item] = tqdm(items, desc=label, total=total, delay=DELAY, leave=False)
    return bar
