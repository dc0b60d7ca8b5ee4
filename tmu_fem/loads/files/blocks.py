"""Split lines into fields and convert them, a block at a time.

How a line splits does not depend on its digits. So each rule is tried on the few shapes in a block,
such as `-0.000,0.00`, and the work on the many lines is left to string methods.
"""

import array
import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tmu_fem.loads.files import rows, text
from tmu_fem.loads.files.rows import Field, Row
from tmu_fem.runtime.checks import Array

_SHAPE = str.maketrans("123456789", "0" * 9)
_EXPONENT = str.maketrans("dD", "ee")


class Fields(NamedTuple):
    """Texts that should be numbers, and the line of each."""

    lines: Array
    texts: list[str]

    def pairs(self) -> Iterator[Field]:
        return zip(self.lines.tolist(), self.texts, strict=True)

    def are_numbers(self) -> bool:
        shapes = set("\n".join(self.texts).translate(_SHAPE).split("\n"))
        return all(map(text.is_number, shapes))


class Block(NamedTuple):
    """Rows that are not empty: the line and the width of each, and all their fields in turn."""

    lines: Array
    widths: Array
    texts: list[str]

    def rows(self) -> Iterator[Row]:
        texts = iter(self.texts)
        for line, width in zip(self.lines.tolist(), self.widths.tolist(), strict=True):
            yield Row(line, list(itertools.islice(texts, width)))

    def fields(self, columns: list[int] | None = None) -> Fields:
        """Return the fields of some columns, row by row, or else all."""
        if columns is None:
            return Fields(np.repeat(self.lines, self.widths), self.texts)
        places = (np.cumsum(self.widths) - self.widths)[:, None] + columns
        places[self.widths[:, None] <= columns] = -1
        texts = np.array([*self.texts, ""], object)[places.ravel()].tolist()
        return Fields(np.repeat(self.lines, len(columns)), texts)


def split(
    texts: Iterable[tuple[int, str]], delimiter: str, fields_of: Callable[[str], list[str]]
) -> Iterator[Block]:
    """Yield the rows of `Lines.blocks`, with the fields that `fields_of` finds in each line."""

    def roughly(lines: str) -> list[str]:
        return rows.part_numbers(lines).replace(delimiter, " ").replace('"', " ").split()

    for first, lines in texts:
        shapes = lines.translate(_SHAPE).split("\n")
        exact = {shape: fields_of(shape) for shape in set(shapes)}
        # Whether # starts a comment depends on digits, as in #DIV/0!.
        if "#" not in lines and all(roughly(shape) == exact[shape] for shape in exact):
            width = {shape: len(fields) for shape, fields in exact.items()}
            widths, fields = list(map(width.__getitem__, shapes)), roughly(lines)
        else:
            each = list(map(fields_of, lines.split("\n")))
            widths, fields = list(map(len, each)), list(itertools.chain.from_iterable(each))
        if fields:
            counts = np.array(widths)
            yield Block(first + np.flatnonzero(counts), counts[counts > 0], fields)


def last_fields(batches: Iterable[Fields]) -> list[Field]:
    """Return enough of the last fields for `rows.check_last_number`, also of times and values."""
    end = slice(-2 * rows.MOST_ALIKE, None)
    recent = collections.deque(batches, maxlen=2)
    return [pair for lines, texts in recent for pair in Fields(lines[end], texts[end]).pairs()]


class Numbers:
    """The numbers in batches of fields, with the decimal mark detected if need be.

    `batches` is called again if the end of the file changes the mark, or to find a line.
    """

    def __init__(
        self, batches: Callable[[], Iterable[Fields]], decimal: str | None, delimiter: str
    ) -> None:
        self._batches, self._decimal, self._delimiter = batches, decimal, delimiter
        self._marks, self._guess = text.DecimalMarks(), decimal
        self._values: array.array[float] | None = array.array("d")
        self.count = 0
        self.last = last_fields(map(self._take, batches()))

    def _take(self, batch: Fields) -> Fields:
        if not batch.are_numbers():
            for line, field in batch.pairs():
                rows.check_number(line, field, "value")
        self.count += len(batch.texts)
        if self._decimal is None:
            self._marks.see("".join(batch.texts), batch.pairs)
            self._guess = self._guess or self._marks.first
        if self._values is not None:
            try:
                self._values.frombytes(_floats(batch, self._guess or ".").tobytes())
            except ValueError:  # reported by `values`, once the mark is known
                self._values = None
        return batch

    def values(self) -> Array:
        """Hand over the numbers."""
        decimal = self._decimal or self._marks.decide(self._delimiter)
        values, self._values = self._values, None
        if values is None or decimal != (self._guess or decimal):
            values = array.array("d")
            for batch in self._batches():
                values.frombytes(_floats(batch, decimal).tobytes())
        return np.frombuffer(values)

    def line_of(self, index: int) -> int:
        """Return the line of the number at an index."""
        for batch in self._batches():
            if index < len(batch.lines):
                break
            index -= len(batch.lines)
        return int(batch.lines[index])

    def check_times(self, times: Array) -> None:
        """Refuse times that do not increase, with the line. They are every other number."""
        late = times[1:] <= times[:-1]
        if late.any():
            i = int(late.argmax()) + 1
            raise ValueError(
                f"line {self.line_of(2 * i)}: times must increase, "
                f"but {times[i]} follows {times[i - 1]}"
            )


def _floats(batch: Fields, decimal: str) -> Array:
    joined = "\n".join(batch.texts)
    if ("," if decimal == "." else ".") not in joined:
        try:
            texts = joined.replace(",", ".").translate(_EXPONENT).split("\n")
            values = np.fromiter(map(float, texts), float, len(texts))
            if np.isfinite(values).all():
                return values
        except ValueError:  # thousands, or an exponent without its letter
            pass
    return np.array([rows.number(line, field, decimal) for line, field in batch.pairs()])
