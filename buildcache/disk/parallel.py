"""Work that is spread over the cores. The threads end with the call, so a later fork has none to lose."""

from __future__ import annotations

from buildcache.disk import system

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import TypeVar

    T = TypeVar("T")


def for_each(work: Callable[[T], object], items: Sequence[T], threads: int = 64) -> None:
    """Apply `work` to each item. The first error stops the rest, and is raised once every thread is idle.

    The caller's thread works too, so this also runs where no thread can start, which an executor does not.
    """
    if (threads := min(threads, len(items))) < 2:
        for item in items:
            work(item)
        return
    from threading import Thread

    queue = iter(items)
    errors: list[BaseException] = []

    def serve() -> None:
        try:
            for item in queue:
                if errors:
                    return
                work(item)
        except BaseException as error:
            errors.append(error)

    helpers = []
    try:
        for _ in range(min(threads, system.cores()) - 1):
            (helper := Thread(target=serve, name="buildcache worker")).start()
            helpers.append(helper)
    except RuntimeError:
        pass
    serve()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
