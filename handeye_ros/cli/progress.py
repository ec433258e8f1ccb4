"""A progress bar for a terminal. Anywhere else, nothing is printed and nothing is imported."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """A function that takes the images done and their total, or None if standard error is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from tqdm import tqdm

    with tqdm(desc='Reading', unit=' images', leave=False, bar_format='{desc}...') as bar:

        def show(done: int, total: int) -> None:
            if bar.total != total or done < bar.n:
                bar.bar_format, bar.desc = None, 'Tracking'
                bar.reset(total)
            bar.update(done - bar.n)
            if done == total:
                bar.bar_format = '{desc}...'
                bar.set_description_str('Solving')

        yield show
