"""Plain strings, lists and dicts into the typed values that a schema's annotations describe."""

from collections.abc import Callable, Iterable
from enum import StrEnum
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from msgspec import Struct
from msgspec.structs import FieldInfo, fields

from rsvpd.config.document import Invalid, canonical, under
from rsvpd.text import listing, suggestion

T = TypeVar("T")

_EMPTY = ("", "~", "null", None)
BOOLEANS = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)

# What other routers call our keys and words
SYNONYMS = {"delay": "latency", "delay-variation": "jitter", "sha-1": "sha1", "sha-256": "sha256"}
SYNONYMS |= {
    f"hmac-{it}": it.replace("-", "") for it in ("md5", "sha1", "sha-1", "sha256", "sha-256")
}


class FromText(NamedTuple):
    """Annotates a value that is one word, with the function that reads it."""

    parse: Callable[[str], Any]
    example: str | None = None  # if it needs a unit


class FromData(NamedTuple):
    """Annotates a value of any shape, with the function that reads it."""

    read: Callable[[Any], Any]
    shape: Any = Any  # what that takes, for the JSON Schema


def load(data: Any, schema: type[T]) -> T:
    """Raises `Invalid`, which says where and why."""
    with under():
        value: T = convert(data, schema)
    return value


def convert(data: Any, hint: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        reader = arguments[-1]
        return reader.read(data) if isinstance(reader, FromData) else reader.parse(text_of(data))
    if origin in (Union, UnionType):
        return convert(data, next(a for a in arguments if a is not NoneType))
    if origin is Literal:
        return choice(data, arguments)
    if origin is tuple:
        return tuple(_at(index, item, arguments[0]) for index, item in enumerate(_items(data)))
    if origin is dict:
        mapping = mapping_of(data).items()
        return {_at(k, k, arguments[0]): _at(k, value, arguments[1]) for k, value in mapping}
    if hint is Any:
        return data
    if hint is bool:
        return BOOLEANS[choice(data, BOOLEANS)]
    if hint is str:
        return text_of(data)
    if issubclass(hint, StrEnum):
        return hint(choice(data, hint))
    return _struct(data, hint)


def text_of(data: Any) -> str:
    if isinstance(data, (list, dict)):
        raise ValueError(
            f"expected one value, not a {'list' if isinstance(data, list) else 'mapping'}"
        )
    text = "" if data is None else str(data).strip()
    if not text:
        raise ValueError("needs a value")
    return text


def mapping_of(data: Any) -> dict[str, Any]:
    if isinstance(data, dict):
        return data
    if data in _EMPTY:
        return {}
    found = "a list" if isinstance(data, list) else f'"{data}"'
    raise ValueError(f"expected keys with values, not {found}")


def keyed(data: Any) -> dict[str, Any]:
    """A mapping with its keys in their usual spelling: lower case, with hyphens."""
    mapping: dict[str, Any] = {}
    for key, value in mapping_of(data).items():
        if canonical(key) in mapping:
            raise Invalid("repeats a key in another spelling", key)
        mapping[canonical(key)] = value
    return mapping


def choice(data: Any, choices: Iterable[str]) -> str:
    word, words = canonical(text_of(data)), list(map(str, choices))
    word = SYNONYMS[word] if word not in words and SYNONYMS.get(word) in words else word
    if word not in words:
        raise ValueError(f'"{data}" is not {listing(words, "or")}{suggestion(word, words)}')
    return word


def _at(key: str | int, data: Any, hint: Any) -> Any:
    with under(key):
        return convert(data, hint)


def _items(data: Any) -> list[Any]:
    """One item needs no brackets."""
    if isinstance(data, list):
        return data
    return [] if data in _EMPTY else [data]


@cache
def fields_of(schema: type[Struct]) -> dict[str, FieldInfo]:
    return {canonical(field.name): field for field in fields(schema)}


def _struct(data: Any, schema: type[Struct]) -> Struct:
    known = fields_of(schema)
    values = {}
    for key, value in keyed(data).items():
        if SYNONYMS.get(key) in known:
            key = SYNONYMS[key]
            if key in keyed(data):
                raise Invalid("is given twice, under two names", key)
        if key == "description" and key not in known:  # anything may have one, for its reader
            continue
        if key not in known:
            hint = suggestion(key, known) or f"; expected {listing(known, 'or')}"
            raise Invalid(f"unknown key{hint}", key)
        if known[key].default is None and value in ("~", "null"):
            continue
        values[known[key].name] = _at(key, value, known[key].type)
    for key, field in known.items():
        if field.required and field.name not in values:
            raise Invalid("is required", key)
    return schema(**values)
