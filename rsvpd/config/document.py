"""A YAML or JSON file as plain strings, lists and dicts, with the line of every key.

YAML's own typing is left out on purpose: it makes `no` a boolean and `010` an eight, and lets a
repeated key pass. The schema gives each string its meaning.
"""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from rsvpd.text import printable

Keys: TypeAlias = tuple[str | int, ...]

MAX_SIZE = 64 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 5_000_000  # with aliases expanded

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_QUOTED_OR_COMMENT = re.compile(r"""#.*|"[^"\n]*"|'[^'\n]*'""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class ConfigError(Exception):
    """A file that cannot be used. The message is complete, and fit to print."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class Invalid(ValueError):
    """A wrong value, and the keys that lead to it."""

    def __init__(self, problem: str, *keys: str | int) -> None:
        self.problem, self.keys = problem, keys

    def __str__(self) -> str:
        where = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.keys)
        return f"{where.removeprefix('.')}: {self.problem}" if where else self.problem


@contextmanager
def under(*keys: str | int) -> Iterator[None]:
    """Place any ValueError that is raised inside at these keys."""
    try:
        yield
    except Invalid as invalid:
        raise Invalid(invalid.problem, *keys, *invalid.keys) from None
    except ValueError as error:
        raise Invalid(str(error), *keys) from None


def canonical(key: str) -> str:
    return key.strip().removesuffix("_").lower().replace("_", "-").replace(" ", "-")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_SIZE:
        raise ConfigError(f"{path}: larger than the limit of {MAX_SIZE // 2**20} MiB")
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings or ("utf-8", "cp1252"):
        try:
            return data.decode(encoding).removesuffix("\x1a")
        except UnicodeDecodeError:
            continue
    raise ConfigError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252")


class Document:
    def __init__(self, path: Path, text: str | None = None) -> None:
        self.path = path
        self._lines: dict[Keys, int] = {}
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        text = read_text(path) if text is None else text
        try:
            self.data = self._parse(text.replace("\N{NO-BREAK SPACE}", " "))
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except yaml.YAMLError as error:
            raise ConfigError(f"{path}: not YAML: {str(error).splitlines()[0]}") from None

    @contextmanager
    def located(self) -> Iterator[None]:
        """Give any ValueError that is raised inside its file and line."""
        try:
            with under():
                yield
        except Invalid as invalid:
            raise ConfigError(self.place(invalid)) from None

    def place(self, invalid: Invalid) -> str:
        keys = _folded(invalid.keys)
        while keys and keys not in self._lines:
            keys = keys[:-1]
        return f"{self.path}:{self._lines.get(keys, 1)}: {invalid}"

    def _parse(self, text: str) -> dict[str, Any]:
        if len(text) > 2 * MAX_VALUES and _least_values(text) > MAX_VALUES:
            raise ConfigError(f"{self.path}:1: more than {MAX_VALUES} values")
        events = yaml.parse(text, _LOADER)
        documents: list[Any] = []
        for event in events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, events, ())):
                if documents:
                    raise self._error(event, "a second YAML document; the file must hold one")
                documents.append(value)
        if not documents:
            raise ConfigError(f"{self.path}:1: the file is empty")
        if not isinstance(documents[0], dict):
            raise ConfigError(f"{self.path}:1: expected lines of the form key: value")
        return documents[0]

    def _value(self, event: Any, events: Iterator[Any], keys: Keys) -> Any:
        before = self._values
        value: Any
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} refers to no complete anchor")
            value, size = self._anchors[event.anchor]
            self._values += size
        elif isinstance(event, yaml.ScalarEvent):
            value = event.value
        elif len(keys) >= MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} deep")
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(events), yaml.SequenceEndEvent):
                self._lines[_folded((*keys, len(value)))] = item.start_mark.line + 1
                value.append(self._value(item, events, (*keys, len(value))))
        else:
            value = self._mapping(events, keys)
        self._values += 1
        if self._values > MAX_VALUES:
            raise self._error(event, f"more than {MAX_VALUES} values, counting aliases")
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _mapping(self, events: Iterator[Any], keys: Keys) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        last_key, last_value = "", None
        while not isinstance(event := next(events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain word")
            key, given = event.value, next(events)
            if _splits_a_number(last_value, event, given) and last_key in mapping:
                mapping[last_key] += f",{key}"  # for its reader to refuse by its cause
                last_value = event
                continue
            last_key, last_value = key, given
            here = (*keys, key)
            if key in mapping:
                first = self._lines[_folded(here)]
                raise self._error(event, str(Invalid(f"repeats the key of line {first}", *here)))
            self._lines[_folded(here)] = event.start_mark.line + 1 if event.start_mark else 1
            value = self._value(given, events, here)
            if key != "<<":
                mapping[key] = value
                continue
            for base in value if isinstance(value, list) else [value]:
                if not isinstance(base, dict):
                    raise self._error(event, "<< can merge only mappings")
                inherited = base | inherited
        return inherited | mapping

    def _error(self, event: Any, problem: str) -> ConfigError:
        return ConfigError(f"{self.path}:{event.start_mark.line + 1}: {problem}")

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> ConfigError:
        line = error.problem_mark.line if error.problem_mark else 0
        problem = f"not valid YAML: {error.problem}"
        if "\t" in "".join(text.splitlines()[line : line + 1]):
            problem = "a tab; YAML is indented with spaces"
        elif error.context_mark and error.context_mark.line != line:
            problem += f" ({error.context} from line {error.context_mark.line + 1})"
        return ConfigError(f"{self.path}:{line + 1}: {problem}")


def _least_values(text: str) -> int:
    """A quick count by their separators, so that a huge file is refused before it is parsed."""
    bare = _QUOTED_OR_COMMENT.sub("", text)
    return max(bare.count(",") + 1, bare.count("- ") + bare.count(": ") + bare.count("-\n"))


def _splits_a_number(before: Any, key: Any, value: Any) -> bool:
    """Between braces, YAML reads `a: 1,5 ms` as `a: 1`, and a key `5 ms` with no value."""
    return bool(
        key.value[:1].isdigit()
        and getattr(before, "value", "")[-1:].isdigit()
        and getattr(value, "value", None) == ""
        and (key.start_mark.line, key.start_mark.column)
        == (before.end_mark.line, before.end_mark.column + 1)
    )


def _folded(keys: Keys) -> Keys:
    return tuple(key if isinstance(key, int) else canonical(key) for key in keys)
