"""Edge lists, `i j w` a line, as a cut to maximise or as an Ising model's couplings."""

import re
from dataclasses import dataclass
from os import PathLike

import numpy as np
import torch

from tcbo_torch._files.errors import FileError, option, quoted
from tcbo_torch._files.limits import Limits
from tcbo_torch._files.numbers import Numbers, without_comments
from tcbo_torch._model.arguments import LARGEST_SCORE
from tcbo_torch._model.builders import ising
from tcbo_torch._model.model import CONSTANT, Model

_FIELD = re.compile(r"[^\s,;|\"]+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*+|\.\d+)([de][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_WEIGHT_NAMES = {"w", "wt", "weight", "weights", "coupling", "couplings", "value", "jij", "j_ij"}
# A comma that cannot be a thousands separator, in a number that has no point.
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])(?:0?|\d{4,}+),\d|,(?!\d{3}(?![\dEeDd]))\d")
_MISPLACED_COMMA = re.compile(r"\.\d*+,|(?<!\d),|,(?!\d{3}(?![\dEeDd]))|(?<![\d,])(?:0|\d{4,}+),")


@dataclass(frozen=True)
class _Rows:
    """`firsts` is each edge's first token; `size` is the `n` of an `n m` line, if there is one."""

    numbers: Numbers
    firsts: np.ndarray
    size: int | None


def looks_like_edges(text: str) -> bool:
    """Whether one of the first lines of `text` is three numbers, or four with a decimal comma."""
    rows = (_FIELD.findall(line) for line in text.split("\n"))
    return any(len(row) in (3, 4) and all(map(_NUMBER.fullmatch, row)) for row in rows)


def parse_edges(
    path: str | PathLike[str],
    text: str,
    limits: Limits,
    *,
    cut: bool,
    numbered_from: int | None,
    decimal: str | None,
) -> Model:
    if text.startswith("%%MatrixMarket"):
        cause = "this is a Matrix Market file, whose line of sizes would pass for an edge"
        raise FileError(path, f"{cause}; make that line `n m` and remove this one", 1)
    text = without_comments(text)
    start, heading = _after_titles(path, text)
    body = "\n" * text.count("\n", 0, start) + text[start:]
    rows = _rows(Numbers(path, _spaced(path, body, decimal)), limits)
    numbers = rows.numbers
    weight = _weight_column(heading)
    places = rows.firsts[:, None] + [column for column in range(3) if column != weight]
    ends = numbers.integers(places, "a node's number")
    weights = numbers.values[rows.firsts + weight]
    if not (good := abs(weights) <= LARGEST_SCORE).all():
        at = rows.firsts[good.argmin()] + weight
        raise numbers.error(at, f"the weight {numbers.token(at)} is not a finite number in range")

    if numbered_from is None:
        numbered_from = _numbering(path, ends, rows.size, cut)
    size = rows.size or max(int(ends.max()) + 1 - numbered_from, 1)
    if size > limits.max_variables:
        at = places.flat[ends.argmax()]
        raise numbers.error(at, limits.refusal("max_variables", f"{size:,} nodes"))
    ends -= numbered_from
    if (outside := (ends < 0) | (ends >= size)).any():
        at = places.flat[outside.argmax()]
        nodes = f"the nodes are {numbered_from} to {size - 1 + numbered_from}"
        raise numbers.error(at, f"node {numbers.token(at)} is out of range: {nodes}")
    entries = 2 * size + len(ends)
    if entries > limits.allowed("max_entries"):
        raise FileError(path, limits.refusal("max_entries", f"the model has {entries:,} entries"))

    loops = ends[:, 0] == ends[:, 1]
    if not cut:
        fields = np.bincount(ends[loops, 0], weights[loops], size).astype(np.float64)
        return ising(ends[~loops], weights[~loops], fields)
    if loops.any():
        advice = f"if it is a field, pass {option('format', 'ising')}"
        raise numbers.error(rows.firsts[loops.argmax()], f"a node is joined to itself; {advice}")
    # An edge is cut where s s' = -1, so it scores w / 2 - (w / 2) s s'.
    spins = ising(ends, -weights / 2, np.zeros(size))
    parts = spins._parts()
    parts[CONSTANT] = torch.tensor(weights.sum() / 2, dtype=torch.float64)
    return Model(spins._graph, parts, torch.float64)


def _after_titles(path: str | PathLike[str], text: str) -> tuple[int, list[str]]:
    """Where the numbers begin, and the fields of the last title or header row before them."""
    heading: list[str] = []
    slip = None
    for line in re.finditer(r"[^\n]+", text):
        if not (fields := _FIELD.findall(line[0])):
            continue
        numeric = [bool(_NUMBER.fullmatch(field)) for field in fields]
        if all(numeric):
            # No edge comes before an `n m` line.
            return line.start() if slip is None or len(fields) == 2 else slip, heading
        # A first edge with a slip in it must raise an error, and not pass for a title.
        digits = sum(field.lstrip("+-.")[:1].isdigit() for field in fields)
        if all(numeric[:2]) or (len(fields) == 3 and digits >= 2):
            slip = line.start() if slip is None else slip
        else:
            heading, slip = fields, None
    if slip is None:
        raise FileError(path, "no line is an edge: each must be `i j w`, three numbers")
    return slip, heading


def _weight_column(heading: list[str]) -> int:
    """The third, unless a header row names another."""
    named = [name.lower() in _WEIGHT_NAMES or (name == "J" and "j" in heading) for name in heading]
    return named.index(True) if len(named) == 3 and sum(named) == 1 else 2


def _spaced(path: str | PathLike[str], body: str, decimal: str | None) -> str:
    """`body` with spaces between the fields and points in the numbers."""

    given = body

    def refuse(match: re.Match[str] | None, cause: str) -> None:
        if match:
            number = body.count("\n", 0, match.start())
            line = given.split("\n", number + 1)[number]
            raise FileError(path, f"{quoted(line.strip())} {cause}", number + 1)

    if ";" not in body and "|" not in body and _commas_separate(body):
        # Even pieces lie outside quotes.
        pieces = body.split('"')
        pieces[0::2] = [piece.replace(",", ";") for piece in pieces[0::2]]
        body = " ".join(pieces)
    body = body.replace("|", ";").replace('"', " ")
    if ";" in body:
        refuse(re.search(r"[^\s;][ \t]*+;[ \t]*+;[ \t;]*+[^\s;]", body), "has an empty field")
        body = body.replace(";", " ")
    if decimal is None and "," in body:
        if not _DECIMAL_COMMA.search(body):
            both = f"{option('decimal', ',')} or {option('decimal', '.')}"
            refuse(re.search(",", body), f"may have a decimal comma or thousands: pass {both}")
        decimal = ","
    if decimal == ",":
        refuse(re.search(r"\.", body), "has a point, but the decimal mark is a comma")
        return body.replace(",", ".")
    if "," in body:
        refuse(_MISPLACED_COMMA.search(body), "has a comma that does not separate thousands")
    return body.replace(",", "")


def _commas_separate(body: str) -> bool:
    """Judged by the first line with a comma, which white space may already split into `i j w`."""
    comma = body.find(",")
    if comma < 0:
        return False
    end = body.find("\n", comma)
    fields = body[body.rfind("\n", 0, comma) + 1 : end if end >= 0 else None].split()
    return len(fields) != 3 or any(field[0] == "," or field[-1] == "," for field in fields)


def _rows(numbers: Numbers, limits: Limits) -> _Rows:
    lines = numbers.lines()
    firsts = np.flatnonzero(np.diff(lines, prepend=-1))
    widths = np.diff(firsts, append=len(lines))
    counted = int(widths[0] == 2)
    firsts, widths = firsts[counted:], widths[counted:]
    if (wrong := widths != 3).any():
        cause = f"an edge is `i j w`, three numbers, but this line has {widths[wrong.argmax()]}"
        raise numbers.error(firsts[wrong.argmax()], cause)
    size = numbers.integer(0, "the number of nodes", least=1) if counted else None
    if size is not None and size > limits.max_variables:
        raise numbers.error(0, limits.refusal("max_variables", f"{size:,} nodes"))
    if counted:
        edges = numbers.integer(1, "the number of edges")
        numbers.require(2 + 3 * edges, f"edge {len(firsts) + 1:,} of {edges:,}")
        numbers.require_end(2 + 3 * edges, f"the {edges:,} edges that the first line announces")
    return _Rows(numbers, firsts, size)


def _numbering(path: str | PathLike[str], ends: np.ndarray, size: int | None, cut: bool) -> int:
    """Whether the first node is 0 or 1."""
    if not ends.size or ends.min() == 0:
        return 0
    # A cut with an `n m` line is the format of rudy and the G set, which numbers from 1.
    if size is not None and (cut or ends.max() >= size):
        return 1
    unused = "node 0 is in no edge" if size is None else f"neither 0 nor {size} is in an edge"
    both = f"{option('numbered_from', 1)} or {option('numbered_from', 0)}"
    raise FileError(path, f"the nodes may be numbered from 1 or from 0, as {unused}: pass {both}")
