"""One piece of work for each specimen, whose answer is saved as soon as it is there."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from .collection import Entry
from .workers import Workers

Values = dict[str, Any]


class Shelf(NamedTuple):
    """A folder of answers, if there is one. `common` stands for all else that they depend on.

    `parse` turns an answer's plain values, or the reason for there being none, into its result.
    """

    folder: Path | None
    common: str
    read: Callable[[Path], Values]
    write: Callable[[Path, Values], None]
    parse: Callable[[Values | str], Any]

    def kept(self, entry: Entry) -> Any:
        """An entry's result, if one is saved whole and its inputs are the same; or None."""
        if self.folder is not None:
            with suppress(InputError, KeyError, TypeError, ValueError):
                values = self.read(self.folder / entry.file_name)
                if values["inputs"] == self._key(entry):
                    return self.parse(values)
        return None

    def keep(self, entry: Entry, answer: Values | str) -> Any:
        """Save an answer, and return its result. Refused input is tried again next time."""
        if self.folder is not None and not isinstance(answer, str):
            values = {**answer, "specimen": entry.name, "inputs": self._key(entry)}
            self.write(self.folder / entry.file_name, values)
        return self.parse(answer)

    def _key(self, entry: Entry) -> str:
        return hashlib.sha256(f"{self.common} {entry.fingerprint()}".encode()).hexdigest()


def for_each(
    work: Callable[[list[Entry]], list[Values | str]],
    entries: list[Entry],
    shelf: Shelf,
    workers: Workers,
    title: str,
    together: int = 1,
) -> tuple[list[Any], int]:
    """Each entry's result, and how many were read back. A job takes `together` entries.

    A job is done whole if any of it is missing, so a resumed run rounds as an unbroken one does.
    """
    results = [shelf.kept(entry) for entry in entries]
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
                    answer = answers if isinstance(answers, str) else answers[i - first]
                    results[i] = shelf.keep(entries[i], answer)
                    bar.update()
    return results, reused
