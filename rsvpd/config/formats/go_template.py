"""Go's templates, as far as containerlab's topologies use them: loops, conditions and arithmetic.

Anything else is refused by name. A template is a program, so its work and output are bounded.
"""

import operator
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

from msgspec import Struct

from rsvpd.config.document import MAX_DEPTH, MAX_SIZE
from rsvpd.config.formats.sketch import Misread

_ACTION = re.compile(r"\{\{(-\s)?(.*?)(?:(\s-)?(\}\})|\Z)", re.S)
_WORD = re.compile(r'"[^"\\]*"|:=|[(),=|]|[^\s(),=|:]+|\S')
_MOST_STEPS = 1_000_000
_KEYWORDS = "if", "range", "else", "end"
_OTHER_BLOCKS = "with", "define", "block"
_ADVICE = "give the topology that containerlab renders from it"


class _Absent(Struct):
    """A key that its map lacks. It is false, as in Go, and any other use of it is an error."""

    word: str

    def __bool__(self) -> bool:
        return False


def _present(value: Any) -> Any:
    if isinstance(value, _Absent):
        raise ValueError(f"{value.word} has no value, here or in a _vars file beside this one")
    return value


def _number(value: Any) -> int:
    value = _present(value)
    if isinstance(value, int) and abs(value) < 2**63:
        return value
    raise ValueError(f"expected a whole number of 64 bits, not {str(value)[:40]!r}")


def _seq(*given: int) -> range:
    """From 1 if only the end is given. It counts down if the end is the lower."""
    if not 1 <= len(given) <= 3:
        raise TypeError
    start, end, step = (1, *given, 1) if len(given) == 1 else (*given, 1)[:3]
    sign = -1 if end < start else 1
    return range(start, end + sign, sign * abs(step)) if step else range(0)


def _quotient(a: int, b: int) -> int:
    """Go rounds toward zero."""
    if not b:
        raise ValueError("division by 0")
    return abs(a) // abs(b) * (-1 if (a < 0) != (b < 0) else 1)


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: function(*map(_number, values))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "seq": _on_numbers(_seq),
    "add": _on_numbers(operator.add),
    "subtract": _on_numbers(operator.sub),
    "mul": _on_numbers(operator.mul),
    "idiv": _on_numbers(_quotient),
    "rem": _on_numbers(lambda a, b: a - b * _quotient(a, b)),
    **{name: _on_numbers(getattr(operator, name)) for name in ("lt", "le", "gt", "ge")},
    "eq": lambda first, *others: first in others,
    "ne": operator.ne,
    "not": operator.not_,
    "and": lambda *values: reduce(lambda a, b: a and b, values),
    "or": lambda *values: reduce(lambda a, b: a or b, values),
}


class _Action(Struct):
    line: int
    words: list[str]
    body: "list[_Action | str]" = []
    otherwise: "list[_Action | str]" = []


def render(text: str, variables: dict[str, Any]) -> str:
    """Raises `Misread`."""
    parts, stray = _block(_parts(text), 0)
    if stray:
        raise Misread(f"{stray.words[0]} belongs to no if or range", stray.line)
    run = _Run()
    run.block(parts, ChainMap({"$": variables, "": variables}))
    return "".join(run.output)


def _parts(text: str) -> Iterator[_Action | str]:
    position, line, trim = 0, 1, False
    for found in _ACTION.finditer(text):
        plain = text[position : found.start()]
        line += plain.count("\n")
        if not found[4]:
            raise Misread("{{ is never closed", line)
        plain = plain.lstrip() if trim else plain
        yield plain.rstrip() if found[1] else plain
        if not found[2].lstrip().startswith("/*"):
            yield _Action(line, _WORD.findall(found[2]) or [""])
        position, line, trim = found.end(), line + found[0].count("\n"), bool(found[3])
    yield text[position:].lstrip() if trim else text[position:]


def _block(
    parts: Iterator[_Action | str], depth: int
) -> tuple[list[_Action | str], _Action | None]:
    """The parts up to an `else` or an `end`, and that."""
    block: list[_Action | str] = []
    for part in parts:
        if isinstance(part, _Action) and part.words[0] in _OTHER_BLOCKS:
            raise Misread(f"{part.words[0]} is not understood; {_ADVICE}", part.line)
        if isinstance(part, _Action) and part.words[0] in _KEYWORDS:
            if part.words[0] in ("else", "end"):
                return block, part
            _fill(part, parts, depth + 1)
        block.append(part)
    return block, None


def _fill(action: _Action, parts: Iterator[_Action | str], depth: int) -> None:
    if depth > MAX_DEPTH:
        raise Misread(f"nested more than {MAX_DEPTH} deep", action.line)
    action.body, last = _block(parts, depth)
    if last and last.words[:2] == ["else", "if"]:
        action.otherwise = [branch := _Action(last.line, last.words[1:])]
        _fill(branch, parts, depth + 1)
        return
    if last and last.words == ["else"]:
        action.otherwise, last = _block(parts, depth)
    if not last or last.words != ["end"]:
        raise Misread(f"this {action.words[0]} has no end", action.line)


class _Run:
    """A scope has each variable by its name, and the dot by the empty name."""

    def __init__(self) -> None:
        self.output: list[str] = []
        self._size = self._steps = 0

    def block(self, parts: list[_Action | str], scope: ChainMap[str, Any]) -> None:
        self._spend(1)
        for part in parts:
            if isinstance(part, str):
                self._write(part)
                continue
            try:
                self._act(part, scope)
            except Misread:
                raise
            except ValueError as error:
                raise Misread(str(error), part.line) from None

    def _act(self, action: _Action, scope: ChainMap[str, Any]) -> None:
        self._spend(len(action.words))
        match action.words:
            case ["if", *words]:
                chosen = action.body if _evaluate(words, scope) else action.otherwise
                self.block(chosen, scope.new_child())
            case ["range", key, ",", name, ":=", *words]:
                self._loop(action, _evaluate(words, scope), (key, name), scope)
            case ["range", name, ":=", *words]:
                self._loop(action, _evaluate(words, scope), ("", name), scope)
            case ["range", *words]:
                self._loop(action, _evaluate(words, scope), ("", ""), scope)
            case [name, ":=", *words]:
                scope[name] = _evaluate(words, scope)
            case [name, "=", *words]:
                if name not in scope:
                    raise ValueError(f"{name} is not defined")
                next(it for it in scope.maps if name in it)[name] = _evaluate(words, scope)
            case words:
                value = _present(_evaluate(words, scope))
                if not isinstance(value, str | int):
                    raise ValueError(f"{' '.join(words)} is more than one value")
                self._write(str(value).lower() if isinstance(value, bool) else str(value))

    def _loop(
        self, action: _Action, over: Any, names: tuple[str, str], scope: ChainMap[str, Any]
    ) -> None:
        if not isinstance(_present(over), dict | list | range):
            raise ValueError(f"cannot range over {str(over)[:40]!r}")
        pairs: Iterable[tuple[Any, Any]]
        pairs = sorted(over.items()) if isinstance(over, dict) else enumerate(over)
        for key, item in pairs:
            value = _typed(item)
            self.block(action.body, scope.new_child({names[0]: key, names[1]: value, "": value}))
        if not over:
            self.block(action.otherwise, scope.new_child())

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise Misread(f"more than {_MOST_STEPS} steps of work")

    def _write(self, text: str) -> None:
        self._size += len(text)
        if self._size > MAX_SIZE:
            raise Misread(f"larger than the limit of {MAX_SIZE // 2**20} MiB once rendered")
        self.output.append(text)


def _evaluate(words: list[str], scope: ChainMap[str, Any]) -> Any:
    calls: list[list[Any]] = [[]]  # one for each open parenthesis
    for word in words:
        if word == "(" and len(calls) <= MAX_DEPTH:
            calls.append([])
        elif word == ")" and len(calls) > 1:
            value = _call(calls.pop())
            calls[-1].append(value)
        else:
            calls[-1].append(_FUNCTIONS.get(word) or _operand(word, scope))
    if len(calls) > 1:
        raise ValueError("a parenthesis is never closed")
    return _call(calls[0])


def _call(values: list[Any]) -> Any:
    match values:
        case [function, *arguments] if callable(function) and not any(map(callable, arguments)):
            try:
                return function(*arguments)
            except TypeError:
                raise ValueError("a function has too many or too few values") from None
        case [value]:
            return value
    raise ValueError("expected one value, or a function and its values")


def _operand(word: str, scope: ChainMap[str, Any]) -> Any:
    if len(word) > 1 and word[0] == word[-1] == '"':
        return word[1:-1]
    if not word.startswith(("$", ".")):
        if isinstance(value := _typed(word), str):
            raise ValueError(f"{word or 'an empty action'} is not understood; {_ADVICE}")
        return value
    variable, *keys = word.removesuffix(".").split(".")
    if variable not in scope:
        raise ValueError(f"{variable} is not defined")
    value = _typed(scope[variable])
    for key in keys:
        if isinstance(value, _Absent):
            break
        if not isinstance(value, dict):
            raise ValueError(f"{word}: {str(value)[:40]!r} has no keys")
        value = _typed(value.get(key, _Absent(word)))
    return value


def _typed(value: Any) -> Any:
    """Our YAML has only strings."""
    if value in ("true", "false"):
        return value == "true"
    whole = isinstance(value, str) and re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", value)
    return int(value) if whole else value
