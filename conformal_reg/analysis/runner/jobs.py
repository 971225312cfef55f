"""One job for each specimen, whose answer is saved as soon as it is there."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...errors import Failure
from ..collection import Entry
from .cache import ResultCache, Values
from .workers import Workers


def for_each(
    work: Callable[[Sequence[Entry]], Sequence[Values | Failure]],
    entries: Sequence[Entry],
    cache: ResultCache,
    workers: Workers,
    title: str,
    together: int = 1,
) -> tuple[list[Any], int]:
    """Return each entry's result, from the cache or else from `work`; and how many were cached.

    `work` takes `together` entries at a time. Such a job is done whole if any of it is missing, so
    that a resumed run rounds as an unbroken one does. `title` is for the progress bar.
    """
    results = [cache.load(entry) for entry in entries]
    reused = sum(result is not None for result in results)
    jobs = (
        (first, (entries[first : first + together],))
        for first in range(0, len(entries), together)
        if any(result is None for result in results[first : first + together])
    )
    with workers.bar(title, len(entries), done=reused) as bar:
        for first, answers in workers.run(work, jobs):
            for i in range(first, min(first + together, len(entries))):
                if results[i] is None:
                    answer = answers if isinstance(answers, Failure) else answers[i - first]
                    results[i] = cache.save(entries[i], answer)
                    bar.update()
    return results, reused


def first_few(reasons: Mapping[str, str]) -> str:
    """Return the first three specimens' names, each with what is said of it, for a message."""
    some = (f"{name}: {reason}" for name, reason in list(reasons.items())[:3])
    return "; ".join(some) + "; ..." * (len(reasons) > 3)
