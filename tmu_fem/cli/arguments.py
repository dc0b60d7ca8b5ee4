"""The arguments of the commands."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from tmu_fem import __version__
from tmu_fem.loads import Samples, read_samples
from tmu_fem.runtime import checks

FILE_OPTIONS = ("dt", "columns", "delimiter", "decimal", "encoding")
_FORMULAS = (
    "A formula has + - * / ^ **, comparisons such as 0.2 < t < 0.5, and, or, pi, e, and the "
    "functions sin cos tan asin acos atan sinh cosh tanh exp log sqrt erf abs sign min max where."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line."""
    # argparse takes -1e-3 and -sin(t) for options, unless they hold a space.
    words = sys.argv[1:] if argv is None else argv
    if isinstance(words, str) or not all(isinstance(word, str) for word in words):
        raise ValueError(f"argv must be a list of words, got {argv!r:.60}")
    words = [f"{word} " if re.match(r"-(?!-|h$).", word) else word for word in words]
    parser = _parser()
    arguments = parser.parse_args(words)
    columns = vars(arguments).get("columns")
    if columns and len(columns) != (2 if arguments.dt is None else 1):
        parser.error("--columns takes a time and a value column, or with --dt a value column")
    return arguments


def damping_for(mu: float, arguments: argparse.Namespace) -> float:
    """Return the c that goes with `mu`, having checked both."""
    omega = checks.frequency(mu)
    if arguments.damping_ratio is None:
        return checks.non_negative("--damping", arguments.damping)
    ratio = checks.non_negative("--damping-ratio", arguments.damping_ratio)
    if ratio and not omega:
        raise ValueError("mu = 0 has no critical damping, so no --damping-ratio; give --damping")
    return 2 * ratio * omega


def record_of(arguments: argparse.Namespace) -> Samples:
    """Read the file. An error names the options as the command line spells them."""
    try:
        return read_samples(arguments.file, **{key: vars(arguments)[key] for key in FILE_OPTIONS})
    except ValueError as error:
        keyword = rf"(?<= )({'|'.join(FILE_OPTIONS)})=(?=[ ,;]|$)"
        raise ValueError(re.sub(keyword, r"--\1", str(error))) from None


def _as_typed(word: str) -> str:
    """Take back the space that `parse` put after a word that starts with a minus sign."""
    return word.removesuffix(" ") if word.startswith("-") else word


def _path(word: str) -> Path:
    if not word:
        raise argparse.ArgumentTypeError("a file's name cannot be empty")
    return Path(_as_typed(word))


def _column(word: str) -> int | str:
    word = _as_typed(word)
    return int(word) if word.removeprefix("-").isdecimal() else word


def _delimiter(word: str) -> str:
    return "\t" if word in ("tab", "\\t") else word


def _add_file_options(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--dt", type=float, help="the time step of a file that holds values only")
    sub.add_argument(
        "--columns",
        type=_column,
        nargs="+",
        metavar="COLUMN",
        help="the time and the value column, by name or by number from 0; with --dt, the value's",
    )
    sub.add_argument(
        "--delimiter", type=_delimiter, help="the file's delimiter, or 'tab' (default: detected)"
    )
    sub.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark")
    sub.add_argument("--encoding", help="its encoding")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tmu-fem", description="Solve u'' + c u' + mu u = f by T-coercive finite elements."
    )
    parser.add_argument("--version", action="version", version=f"tmu-fem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        epilog = None if name in ("paper", "spectrum") else _FORMULAS
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )

    paper = command("paper", "Compute Table 1 and Figure 1 of the paper.")

    solve = command("solve", "Solve for a load given as a formula or as a file of samples.")
    load = solve.add_mutually_exclusive_group(required=True)
    load.add_argument("--load", metavar="FORMULA", help="f as a formula in t, mu, c and T")
    load.add_argument(
        "--file", type=_path, help="f as a table, a PEER or SMC record, or bare values"
    )
    solve.add_argument("--mu", type=float, required=True)
    solve.add_argument("--T", type=float, help="final time (default for a file: its last time)")
    solve.add_argument("--t0", type=float, help="initial time (default: 0, or a file's first time)")
    solve.add_argument("--u0", type=float, default=0.0, help="initial value (default: 0)")
    solve.add_argument("--v0", type=float, default=0.0, help="initial velocity (default: 0)")
    solve.add_argument("--cells", type=float, help="uniform cells; with --tol, to start from")
    solve.add_argument("--tol", type=float, help="relative error (default without --cells: 1e-6)")
    solve.add_argument("--degree", type=int, help="default: 4 with a tolerance, else 1")
    solve.add_argument("--scale", type=float, default=1.0, help="factor on the load")
    solve.add_argument("--breaks", type=float, nargs="+", default=[], help="ends of short pulses")
    _add_file_options(solve)
    solve.add_argument("--points", type=float, help="equally spaced CSV rows (default: the nodes)")

    spectrum = command("spectrum", "Tabulate the response spectrum of a ground's acceleration.")
    spectrum.add_argument(
        "--file", type=_path, required=True, help="a table, a PEER or SMC record, or bare values"
    )
    spectrum.add_argument(
        "--periods", type=float, nargs="+", help="default: 0, and 91 from 0.01 to 10"
    )
    spectrum.add_argument(
        "--damping-ratio",
        type=float,
        nargs="+",
        default=[0.05],
        metavar="RATIO",
        help="default: 0.05",
    )
    spectrum.add_argument("--scale", type=float, default=1.0, help="factor on the record")
    spectrum.add_argument(
        "--points-per-period",
        type=float,
        default=10,
        metavar="N",
        help="look for peaks at the samples, and at least N times a period (default: 10)",
    )
    _add_file_options(spectrum)

    convergence = command("convergence", "Tabulate errors and rates for an exact solution.")
    convergence.add_argument(
        "--exact", metavar="FORMULA", required=True, help="u as a formula in t, mu, c and T"
    )
    convergence.add_argument("--mu", type=float, nargs="+", default=[1.0], help="default: 1")
    convergence.add_argument("--degree", type=int, nargs="+", default=[1], help="default: 1")
    convergence.add_argument(
        "--cells", type=float, nargs="+", default=[4, 8, 16, 32, 64], help="default: 4 8 16 32 64"
    )
    convergence.add_argument("--T", type=float, default=1.0, help="final time (default: 1)")
    convergence.add_argument("--t0", type=float, default=0.0, help="initial time (default: 0)")

    for sub in (solve, convergence):
        sub.add_argument(
            "--extra",
            metavar="FORMULA",
            help="a further term on the left side, as a formula in t, u, du, mu, c and T",
        )
        damping = sub.add_mutually_exclusive_group()
        damping.add_argument("--damping", type=float, default=0.0, metavar="C", help="default: 0")
        damping.add_argument(
            "--damping-ratio", type=float, metavar="RATIO", help="for c = 2 RATIO sqrt(mu)"
        )

    for sub in (paper, solve, spectrum, convergence):
        sub.add_argument("--csv", type=_path, metavar="PATH", help="save the numbers as CSV")
        if sub in (paper, convergence):
            sub.add_argument("--latex", type=_path, metavar="PATH", help="save the table as LaTeX")
        sub.add_argument("--plot", type=_path, metavar="PATH", help="save a figure (png, pdf, svg)")
    return parser
