"""Parse formulas and conditions into a tree. Nothing is ever handed to Python to run."""

import re
import unicodedata
from dataclasses import dataclass
from typing import ClassVar, NoReturn

from epse_gis.errors import InputError

MAX_LENGTH = 20_000
MAX_NESTING = 40
MAX_DEPTH = 300  # a sum of n terms is a tree n deep

TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | `(?P<quoted>[^`]+)`
      | (?P<symbol>\*\*|<<|>>|<=|>=|==|!=|[-+*/^:~()<>&|%])
    )""",
    re.VERBOSE,
)
WORDS = ("and", "or", "not")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {
    **{"or": 1, "and": 2},
    **dict.fromkeys(COMPARISONS, 4),
    **{"|": 5, "&": 6, "<<": 7, ">>": 7, "+": 8, "-": 8, "*": 9, "/": 9, "%": 9, ":": 10},
    **{"**": 12, "^": 12},
}
_PREFIX_BINDING = {"not": 3, "-": 11, "+": 11}


@dataclass(frozen=True)
class Node:
    """`kind` is number, name, call, group (brackets), prefix or infix; in a filter also text."""

    kind: str
    value: str
    children: tuple["Node", ...] = ()
    depth: int = 1

    def __str__(self) -> str:
        parts = [str(child) for child in self.children]
        gap = " " if self.value.isalpha() else ""
        if self.kind == "infix":
            return f"{gap}{self.value}{gap}".join(parts)
        if self.kind == "prefix":
            return f"{self.value}{gap}{parts[0]}"
        return f"{self.value}({parts[0]})" if parts else self.value

    def names(self) -> list[str]:
        if self.kind == "name":
            return [self.value]
        return list(dict.fromkeys(name for child in self.children for name in child.names()))


class Parser:
    """Precedence climbing. `option` is the flag that the text came from, for messages."""

    token: ClassVar = TOKEN
    binding: ClassVar = _BINDING

    def __init__(self, text: str, option: str) -> None:
        self._text, self._option = text, option
        if len(text) > MAX_LENGTH:
            self.fail(f"it is longer than the limit of {MAX_LENGTH:,} characters. Shorten it")
        self._tokens = self._split(unicodedata.normalize("NFC", text).rstrip())[::-1]

    def fail(self, reason: str) -> NoReturn:
        shown = self._text if len(self._text) <= 120 else f"{self._text[:117]}..."
        ending = "" if reason.endswith((".", "?")) else "."
        raise InputError(f"{self._option} {shown!r}: {reason}{ending}")

    def accept(self, symbol: str) -> bool:
        found = bool(self._tokens) and self._tokens[-1] == ("symbol", symbol)
        if found:
            self._tokens.pop()
        return found

    def finish(self) -> None:
        if self._tokens:
            self.fail(
                f"unexpected '{self._tokens[-1][1]}'. Check the operators and brackets before it"
            )

    def expression(self, binding: int = 0, nesting: int = 0) -> Node:
        if nesting > MAX_NESTING:
            self.fail(f"it is nested deeper than the limit of {MAX_NESTING}. Simplify it")
        left = self._operand(nesting)
        while self._tokens and self._tokens[-1][0] == "symbol":
            operator = self._tokens[-1][1]
            strength = self.binding.get(operator, 0)
            if strength <= binding:
                break
            self._tokens.pop()
            left = self._infix(operator, left, nesting + 1)
        return left

    def _infix(self, operator: str, left: Node, nesting: int) -> Node:
        is_power = operator in ("**", "^")
        right = self.expression(self.binding[operator] - is_power, nesting)
        return self._node("infix", operator, left, right)

    def _operand(self, nesting: int) -> Node:
        if not self._tokens:
            self.fail("it ends where a name or a number should follow. Complete it")
        kind, value = self._tokens.pop()
        if kind == "name" and self.accept("("):
            return self._node("call", value, self._bracketed(nesting))
        if kind != "symbol":
            return Node(kind, value)
        if value == "(":
            return self._node("group", "", self._bracketed(nesting))
        if value not in _PREFIX_BINDING:
            self.fail(f"a name or a number should stand before '{value}'. Add one")
        return self._node("prefix", value, self.expression(_PREFIX_BINDING[value], nesting + 1))

    def _bracketed(self, nesting: int) -> Node:
        inner = self.expression(0, nesting + 1)
        if not self.accept(")"):
            self.finish()
            self.fail("a bracket is not closed. Add the ')'")
        return inner

    def _node(self, kind: str, value: str, *children: Node) -> Node:
        depth = 1 + max(child.depth for child in children)
        if depth > MAX_DEPTH:
            self.fail(f"it chains more than the limit of {MAX_DEPTH} operations. Shorten it")
        return Node(kind, value, children, depth)

    def _split(self, text: str) -> list[tuple[str, str]]:
        tokens, position = [], 0
        while position < len(text):
            match = self.token.match(text, position)
            if match is None:
                character = text[position:].lstrip()[:1]
                advice = "Write == to compare" if character == "=" else "Remove it"
                self.fail(f"{character!r} is not allowed. {advice}, or put an odd name in `ticks`")
            tokens.append(self._classed(str(match.lastgroup), match[str(match.lastgroup)]))
            position = match.end()
        return tokens

    def _classed(self, kind: str, value: str) -> tuple[str, str]:
        if kind == "name" and value in WORDS:
            return "symbol", value
        return "name" if kind == "quoted" else kind, value


def dot_positions(text: str) -> list[int]:
    """Of each '.' that stands by itself, and not in a name or a number."""
    return [m.start() for m in re.finditer(rf"{TOKEN.pattern}|\.", text, re.VERBOSE) if m[0] == "."]


def as_name(name: str) -> str:
    """In ticks, where it would not be read as one name without them."""
    match = TOKEN.fullmatch(name)
    return name if match and match["name"] == name and name not in WORDS else f"`{name}`"
