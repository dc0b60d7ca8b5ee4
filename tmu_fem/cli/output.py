"""Tables and files. A file is replaced whole or not at all."""

import io
import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from decimal import ROUND_HALF_UP, Decimal
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from tmu_fem.runtime import drafts, parallel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Writer = Callable[[Path], object]
Rows = Sequence[Sequence[str]]

_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_paths(*paths: Path | None, plot: Path | None, source: Path | None = None) -> None:
    """Refuse, before any work is done, outputs that could not be written or would clash."""
    with parallel.together(MPI.COMM_WORLD):
        if plot and plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"cannot write {plot}: a plot's name ends in {', '.join(_PICTURES)}")
        taken = {source.resolve()} if source else set()
        for path in filter(None, (*paths, plot)):
            if not path.resolve().parent.is_dir():
                raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
            if not os.access(path.resolve().parent, os.W_OK | os.X_OK):
                raise ValueError(f"cannot write {path}: its folder is not writable")
            if path.exists() and not path.is_file():
                raise ValueError(f"cannot write {path}: it is not a regular file")
            if path.resolve() in taken:
                raise ValueError(f"cannot write {path}: it is also the input or another output")
            taken.add(path.resolve())


def save(*files: tuple[Path | None, Writer]) -> None:
    """Write the files that have a path beside their targets; only then move them into place."""
    with parallel.together(MPI.COMM_WORLD), ExitStack() as stack:
        moves = {}
        for path, write in files:
            if path and MPI.COMM_WORLD.rank == 0:
                target = path.resolve()
                draft = stack.enter_context(drafts.folder_beside(target, MPI.COMM_SELF)) / path.name
                write(draft)
                moves[draft] = target
        drafts.replace(moves)
    for path, _ in files:
        if path:
            print(f"wrote {path}")


def csv_file(header: Sequence[str], rows: Iterable[Iterable[float]]) -> Writer:
    """Return a writer of numbers at full precision; NaN becomes an empty field."""

    def write(path: Path) -> None:
        with path.open("w") as file:
            print(*header, sep=",", file=file)
            for row in rows:
                print(*("" if math.isnan(x) else x for x in row), sep=",", file=file)

    return write


def latex_file(header: Sequence[str], rows: Rows) -> Writer:
    """Return a writer of a plain `tabular`."""
    first, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    lines = [rf"\begin{{tabular}}{{{'r' * len(header)}}}", r"\hline", first, r"\hline", *body]
    return lambda path: path.write_text("\n".join([*lines, r"\hline", "\\end{tabular}\n"]))


def picture_file(draw: Callable[["Figure"], None], size: tuple[float, float]) -> Writer:
    """Return a writer of a figure. It needs no display."""

    def write(path: Path) -> None:
        from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        picture = io.BytesIO()  # Pillow does not notice when a JPEG file is cut short
        figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
        path.write_bytes(picture.getvalue())

    return write


def text_table(rows: Rows) -> str:
    """Align the columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def rates(cells: Sequence[float], errors: Sequence[float]) -> list[float]:
    """Return the order of convergence at each mesh, or NaN where there is none."""
    pairs = zip(cells, cells[1:], errors, errors[1:], strict=False)
    return [math.nan] + [
        math.log(e0 / e1) / math.log(n1 / n0) if e0 and e1 else math.nan for n0, n1, e0, e1 in pairs
    ]


def fixed(value: float, digits: int) -> str:
    """Round halves up, as the paper does; NaN becomes a dash."""
    if math.isnan(value):
        return "-"
    return str(Decimal(value).quantize(Decimal(10) ** -digits, ROUND_HALF_UP))
