"""The Bayesian Interchange Format: named variables and states, and one table a variable."""

import itertools
import re
from dataclasses import dataclass, field
from os import PathLike

import numpy as np

from tcbo_torch._files import tables
from tcbo_torch._files.errors import FileError, quoted
from tcbo_torch._files.limits import Limits
from tcbo_torch._files.numbers import Numbers, plain_signs
from tcbo_torch._model.assemble import assemble
from tcbo_torch._model.model import Model, Names

# Real names hold signs such as <, +, / and #, so a word is whatever is not punctuation.
_TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?(?:\*/|\Z) | (?<!\S)\#(?=[\s#])[^\n]* | ^\#[^\n]*
    | (?P<token> "[^"\n]*" | [{}()\[\]|,;] | (?:[^\s{}()\[\]|,;/] | /(?![/*]))++ )""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_PUNCTUATION = frozenset("{}()[]|,;")


@dataclass
class _Variable:
    name: str
    states: dict[str, int]
    place: int


@dataclass
class _Row:
    """One statement of a probability block: "table", "default", or "(" with the parents' states."""

    kind: str
    parents: list[str]
    entries: list[int]
    place: int


@dataclass
class _Block:
    """`family` is the child, then its parents."""

    family: list[str]
    place: int
    rows: list[_Row] = field(default_factory=list)


class _Tokens:
    """A cursor over the tokens. A place is a token's number."""

    def __init__(self, path: str | PathLike[str], text: str) -> None:
        self.path, self._text = path, text
        self.words = [word for word in _TOKEN.findall(text) if word]
        self.place = 0

    def error(self, place: int, cause: str) -> FileError:
        starts = (match.start() for match in _TOKEN.finditer(self._text) if match["token"])
        offset = next(itertools.islice(starts, place, None), len(self._text.rstrip()))
        return FileError(self.path, cause, self._text.count("\n", 0, offset) + 1)

    def take(self, *expected: str) -> str:
        """The next token in lower case, which must be one of `expected`."""
        word = self.words[self.place] if self.place < len(self.words) else None
        if word is None or word.lower() not in expected:
            raise self._unexpected(" or ".join(map(repr, expected)))
        self.place += 1
        return word.lower()

    def until(self, *ends: str, allowed: str = "") -> range:
        """The places before the next of `ends`, which is passed. Only `allowed` marks may occur."""
        start = self.place
        while self.place < len(self.words):
            word = self.words[self.place]
            if word in _PUNCTUATION and word not in allowed and word not in ends:
                break
            self.place += 1
            if word in ends:
                return range(start, self.place - 1)
        raise self._unexpected(" or ".join(map(repr, ends)))

    def names(self, places: range) -> list[str]:
        """A list of names. Where commas separate them, a name may have several words."""
        words = self.words[places.start : places.stop]
        if "," not in words:
            return [_unquoted(word) for word in words]
        pieces = itertools.groupby(words, ",".__eq__)
        return [" ".join(map(_unquoted, piece)) for comma, piece in pieces if not comma]

    def skip_property(self) -> None:
        self.until(";", allowed="{}()[]|,")

    def _unexpected(self, expected: str) -> FileError:
        if self.place >= len(self.words):
            return self.error(self.place, f"the file ends before {expected}: it is cut short")
        return self.error(self.place, f"expected {expected}, not {quoted(self.words[self.place])}")


def parse_bif(path: str | PathLike[str], text: str, limits: Limits) -> Model:
    tokens = _Tokens(path, text)
    variables, blocks = _declarations(tokens)
    states = np.array([len(variable.states) for variable in variables])
    tables.check_states(states, limits, lambda i, why: tokens.error(variables[i].place, why))

    families = _families(tokens, variables, blocks)
    # The child comes last, so that a row of the file is a run of the table.
    members = np.array([member for child, *parents in families for member in (*parents, child)])
    scopes = tables.Scopes(np.array([len(family) for family in families]), members)
    sizes = tables.table_sizes(
        states, scopes, limits, lambda f, c: tokens.error(blocks[f].place, c)
    )
    starts = np.cumsum(sizes) - sizes

    logs = _logs(tokens, [place for block in blocks for row in block.rows for place in row.entries])
    scores = np.empty(sizes.sum())
    for block, family, start, size in zip(blocks, families, starts, sizes, strict=True):
        _fill(scores[start : start + size], tokens, block, [variables[i] for i in family], logs)
    names = Names(tuple(v.name for v in variables), tuple(tuple(v.states) for v in variables))
    return assemble(states, tables.by_shape(states, scopes, scores, starts), names=names)


def _declarations(tokens: _Tokens) -> tuple[list[_Variable], list[_Block]]:
    variables, blocks = [], []
    while tokens.place < len(tokens.words):
        keyword = tokens.take("network", "variable", "probability")
        if keyword == "network":
            tokens.until("{")
            while tokens.take("property", "}") == "property":
                tokens.skip_property()
        elif keyword == "variable":
            variables.append(_variable(tokens))
        else:
            blocks.append(_block(tokens))
    if not variables:
        raise tokens.error(tokens.place, "the file declares no variable")
    return variables, blocks


def _variable(tokens: _Tokens) -> _Variable:
    place = tokens.place
    name = " ".join(tokens.names(tokens.until("{")))
    if not name:
        raise tokens.error(place, "a variable has no name")
    states: dict[str, int] = {}
    while (keyword := tokens.take("type", "property", "}")) != "}":
        if keyword == "property":
            tokens.skip_property()
            continue
        at = tokens.place
        if states:
            raise tokens.error(at, f"variable {quoted(name)} has two types")
        tokens.take("discrete")
        tokens.take("[")
        count = " ".join(tokens.names(tokens.until("]")))
        tokens.take("{")
        listed = tokens.names(tokens.until("}", allowed=","))
        tokens.take(";")
        if count != str(len(listed)):
            cause = f"claims {quoted(count)} states, but lists {len(listed)}"
            raise tokens.error(at, f"variable {quoted(name)} {cause}")
        states = {state: number for number, state in enumerate(listed)}
        if len(states) < len(listed):
            raise tokens.error(at, f"variable {quoted(name)} has two states of one name")
    if not states:
        raise tokens.error(place, f"variable {quoted(name)} has no states")
    return _Variable(name, states, place)


def _block(tokens: _Tokens) -> _Block:
    block = _Block([], tokens.place)
    tokens.take("(")
    block.family = tokens.names(tokens.until("|", ")", allowed=","))
    barred = tokens.words[tokens.place - 1] == "|"
    if not block.family or (barred and len(block.family) > 1):
        raise tokens.error(block.place, "a probability block must be for one variable")
    if barred:
        block.family += tokens.names(tokens.until(")", allowed=","))
    tokens.take("{")
    while (kind := tokens.take("(", "table", "default", "property", "}")) != "}":
        if kind == "property":
            tokens.skip_property()
            continue
        place = tokens.place - 1
        parents = tokens.names(tokens.until(")", allowed=",")) if kind == "(" else []
        if len(block.family) == 2 and parents:
            parents = [" ".join(parents)]
        entries = [at for at in tokens.until(";", allowed=",") if tokens.words[at] != ","]
        block.rows.append(_Row(kind, parents, entries, place))
    return block


def _families(tokens: _Tokens, variables: list[_Variable], blocks: list[_Block]) -> list[list[int]]:
    """Each block's variables by number. Every variable is the child of exactly one block."""
    numbers: dict[str, int] = {}
    for number, variable in enumerate(variables):
        if numbers.setdefault(variable.name, number) != number:
            raise tokens.error(
                variable.place, f"variable {quoted(variable.name)} is declared twice"
            )
    waiting = dict(numbers)
    for block in blocks:
        for name in block.family:
            if name not in numbers:
                raise tokens.error(block.place, f"variable {quoted(name)} is not declared")
        if waiting.pop(block.family[0], None) is None:
            cause = f"variable {quoted(block.family[0])} has a second probability block"
            raise tokens.error(block.place, cause)
    if waiting:
        bare = variables[next(iter(waiting.values()))]
        cause = f"variable {quoted(bare.name)} has no probability block; is the file cut short?"
        raise tokens.error(bare.place, cause)
    return [[numbers[name] for name in block.family] for block in blocks]


def _logs(tokens: _Tokens, places: list[int]) -> np.ndarray:
    """[tokens]: the log of the entry at each of `places`."""
    logs = np.zeros(len(tokens.words))
    # With one entry a line, an error's line says which entry it is.
    column = plain_signs("\n".join(tokens.words[place] for place in places))
    try:
        numbers = Numbers(tokens.path, column)
        found = numbers.take_logs(0)
    except FileError as error:
        raise tokens.error(places[(error.line or 1) - 1], error.cause) from None
    counts = np.bincount(numbers.lines(), minlength=len(places))
    if (counts != 1).any():
        place = places[(counts != 1).argmax()]
        raise tokens.error(place, f"{quoted(tokens.words[place])} is not a number")
    logs[places] = found
    return logs


def _fill(
    scores: np.ndarray, tokens: _Tokens, block: _Block, family: list[_Variable], logs: np.ndarray
) -> None:
    """Write a block's table into `scores`, with the child fastest."""
    child, *parents = family
    table = scores.reshape(-1, len(child.states))
    filled = np.zeros(len(table), bool)
    default = None
    for row in block.rows:
        needed = table.size if row.kind == "table" else table.shape[1]
        if len(row.entries) != needed:
            cause = f"{len(row.entries):,} entries where {quoted(child.name)} needs {needed:,}"
            raise tokens.error(row.place, cause)
        entries = logs[row.entries]
        if row.kind == "default":
            again, default = default is not None, entries
        elif row.kind == "table":
            # A whole table lists the child slowest.
            again, table[:], filled[:] = bool(filled.any()), entries.reshape(-1, len(table)).T, True
        else:
            number = _row_number(tokens, row, parents)
            again, table[number], filled[number] = filled[number], entries, True
        if again:
            raise tokens.error(row.place, f"these entries of {quoted(child.name)} are given twice")
    if default is not None:
        table[~filled] = default
    elif not filled.all():
        number, missing = int(filled.argmin()), []
        for parent in reversed(parents):
            number, state = divmod(number, len(parent.states))
            missing.append(list(parent.states)[state])
        which = f" for {quoted(', '.join(reversed(missing)))}" if parents else ""
        raise tokens.error(block.place, f"variable {quoted(child.name)} has no entries{which}")


def _row_number(tokens: _Tokens, row: _Row, parents: list[_Variable]) -> int:
    if len(row.parents) != len(parents):
        cause = f"the row names {len(row.parents)} states, but there are {len(parents)} parents"
        raise tokens.error(row.place, cause)
    number = 0
    for state, parent in zip(row.parents, parents, strict=True):
        if state not in parent.states:
            cause = f"variable {quoted(parent.name)} has no state {quoted(state)}"
            raise tokens.error(row.place, cause)
        number = number * len(parent.states) + parent.states[state]
    return number


def _unquoted(word: str) -> str:
    return word[1:-1] if len(word) > 1 and word[0] == word[-1] == '"' else word
