"""A JSON Schema from the same annotations that files are read by.

It knows the keys and shapes in their usual spelling. `rsvpd check` knows the rest.
"""

from collections.abc import Sequence
from enum import StrEnum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeAlias, Union, get_args, get_origin

from rsvpd.config.convert import SYNONYMS, FromData, fields_of
from rsvpd.config.network import NetworkKeys
from rsvpd.config.router import RouterConfig

Schema: TypeAlias = dict[str, Any]

_PLAIN: dict[Any, Schema] = {
    Any: {},
    bool: {"type": "boolean"},
    str: {"type": ["string", "number", "boolean"]},
}


def configuration() -> Schema:
    return _whole("An rsvpd router", RouterConfig)


def topology() -> Schema:
    schema = _whole("An rsvpd topology or lab", NetworkKeys)
    for router in "RouterConfig", "RouterEntry":
        schema["definitions"][router]["required"] = []  # a lab gives out router IDs
    return schema


def _whole(title: str, top: type) -> Schema:
    definitions: dict[str, Schema] = {}
    _of(top, definitions)
    version = {"$schema": "http://json-schema.org/draft-07/schema#", "title": title}
    return version | definitions.pop(top.__name__) | {"type": "object", "definitions": definitions}


def _of(hint: Any, definitions: dict[str, Schema]) -> Schema:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        reader = arguments[-1]
        return (
            _of(reader.shape, definitions)
            if isinstance(reader, FromData)
            else _word(reader.example)
        )
    if origin in (Union, UnionType):
        kinds = [_of(it, definitions) for it in arguments if it is not NoneType]
        return {"anyOf": kinds} if len(kinds) > 1 else kinds[0]
    if origin is Literal:
        return _words(arguments)
    if origin is tuple:
        item = _of(arguments[0], definitions)
        return {"anyOf": [{"type": ["array", "null"], "items": item}, item]}
    if origin is dict:
        key, value = (_of(it, definitions) for it in arguments)
        if "enum" in key:
            return _mapping(dict.fromkeys(key["enum"], value), False)
        return _mapping({}, value)
    if hint in _PLAIN:
        return _PLAIN[hint]
    if issubclass(hint, StrEnum):
        return _words([it.value for it in hint])
    if hint.__name__ not in definitions:
        fields = fields_of(hint)
        keys = {key: _of(field.type, definitions) for key, field in fields.items()}
        keys |= {other: keys[it] for other, it in SYNONYMS.items() if it in keys}
        keys["description"] = _PLAIN[str]
        required = [key for key, field in fields.items() if field.required]
        definitions[hint.__name__] = _mapping(keys, False) | {"required": required}
    return {"$ref": f"#/definitions/{hint.__name__}"}


def _words(words: Sequence[Any]) -> Schema:
    return {"enum": [*words, *(other for other, it in SYNONYMS.items() if it in words)]}


def _mapping(keys: dict[str, Schema], others: Schema | bool) -> Schema:
    return {"type": ["object", "null"], "properties": keys, "additionalProperties": others}


def _word(example: str | None) -> Schema:
    """A quantity has an example, and needs its unit unless it is 0."""
    if example is None:
        return _PLAIN[str]
    return {"anyOf": [{"type": "string"}, {"const": 0}], "examples": [example]}
