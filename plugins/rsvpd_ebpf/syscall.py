"""bpf(2): maps and programs."""

import ctypes
import os
import platform
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Self

from rsvpd.plugin import Unavailable

HASH, ARRAY = 1, 2

_NUMBERS = {"x86_64": 321, "aarch64": 280, "riscv64": 280}
_CREATE_MAP, _LOOK_UP, _UPDATE, _DELETE, _NEXT_KEY, _LOAD_PROGRAM = range(6)
_TEST_RUN, _PROGRAM_BY_ID, _MAP_BY_ID, _INFO = 10, 13, 14, 15
_CLASSIFIER, _NO_PREALLOCATION, _IF_ABSENT = 3, 1, 1
_LOG_SIZE, _LONGEST_FRAME, _MOST_MAPS = 2**20, 2**12, 16

_libc = ctypes.CDLL(None, use_errno=True)
_number = ctypes.c_long(_NUMBERS.get(platform.machine(), -1))


def _bpf(command: int, attributes: bytes | ctypes.Array[ctypes.c_char]) -> int:
    if _number.value < 0:
        raise Unavailable(f"rsvpd knows no bpf(2) for {platform.machine()}")
    result: int = _libc.syscall(_number, command, attributes, len(attributes))
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result


def _buffer(data: bytes | int) -> ctypes.Array[ctypes.c_char]:
    return ctypes.create_string_buffer(data, data if isinstance(data, int) else len(data))


def _info(descriptor: int, asked: bytes) -> bytes:
    info = _buffer(asked)
    _bpf(_INFO, _buffer(struct.pack("=IIQ", descriptor, len(info), ctypes.addressof(info))))
    return info.raw


class Map:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        key_size, value_size, name = struct.unpack("=8xII8x16s", _info(descriptor, bytes(40)))
        self.name: str = name.rstrip(b"\0").decode()
        self._key, self._value, self._next = map(_buffer, (key_size, value_size, key_size))
        self._element, self._new_element, self._key_alone, self._following = (
            struct.pack("=I4xQQQ", descriptor, ctypes.addressof(self._key), other, flags)
            for other, flags in (
                (ctypes.addressof(self._value), 0),
                (ctypes.addressof(self._value), _IF_ABSENT),
                (0, 0),
                (ctypes.addressof(self._next), 0),
            )
        )

    @classmethod
    def create(cls, name: str, kind: int, key_size: int, value_size: int, entries: int) -> Self:
        flags = _NO_PREALLOCATION * (kind == HASH)
        shape = struct.pack("=5I8x16s", kind, key_size, value_size, entries, flags, name.encode())
        return cls(_bpf(_CREATE_MAP, shape))

    def get(self, key: bytes) -> bytes | None:
        self._key.raw = key
        try:
            _bpf(_LOOK_UP, self._element)
        except FileNotFoundError:
            return None
        return self._value.raw

    def set(self, key: bytes, value: bytes) -> None:
        self._key.raw, self._value.raw = key, value
        _bpf(_UPDATE, self._element)

    def add_zeroed(self, key: bytes) -> None:
        """Unless it is there."""
        self._key.raw, self._value.raw = key, bytes(len(self._value))
        with suppress(FileExistsError):
            _bpf(_UPDATE, self._new_element)

    def delete(self, key: bytes) -> None:
        self._key.raw = key
        with suppress(FileNotFoundError):
            _bpf(_DELETE, self._key_alone)

    def __iter__(self) -> Iterator[bytes]:
        """The keys of a hash. Nothing else may be done with it meanwhile."""
        ask = struct.pack("=I4xQQ", self.descriptor, 0, ctypes.addressof(self._next))
        with suppress(FileNotFoundError):
            while True:
                _bpf(_NEXT_KEY, ask)
                self._key.raw, ask = self._next.raw, self._following
                yield self._next.raw


def load(name: str, code: bytes) -> int:
    """Returns a descriptor. Raises OSError, or `Unavailable` with what the verifier says."""
    program, licence, log = _buffer(code), _buffer(b"Apache-2.0\0"), None
    while True:
        places = ctypes.addressof(program), ctypes.addressof(licence)
        logging = (1, len(log), ctypes.addressof(log)) if log else (0, 0, 0)
        form = "=IIQQIIQ8x16s"
        order = struct.pack(form, _CLASSIFIER, len(code) // 8, *places, *logging, name.encode())
        try:
            return _bpf(_LOAD_PROGRAM, order)
        except OSError:
            if log and (lines := log.value.decode(errors="replace").splitlines()[-3:-1]):
                raise Unavailable(f"the kernel refuses {name}: {'; '.join(lines)}") from None
            if log:
                raise
            log = _buffer(_LOG_SIZE)


def run(program: int, frame: bytes) -> tuple[int, bytes]:
    """The verdict on one frame, and what became of it. It is not sent."""
    given, result = _buffer(frame), _buffer(_LONGEST_FRAME)
    places = ctypes.addressof(given), ctypes.addressof(result)
    order = _buffer(struct.pack("=IIIIQQII40x", program, 0, len(frame), len(result), *places, 1, 0))
    _bpf(_TEST_RUN, order)
    verdict, size = struct.unpack_from("=4xi4xI", order.raw)
    return verdict, result.raw[:size]


def maps_of(program_id: int) -> list[Map]:
    """It needs CAP_SYS_ADMIN."""
    program, ids = _bpf(_PROGRAM_BY_ID, struct.pack("=I", program_id)), _buffer(4 * _MOST_MAPS)
    try:
        _info(program, struct.pack("=52xIQ", _MOST_MAPS, ctypes.addressof(ids)))
    finally:
        os.close(program)
    numbers = filter(None, struct.unpack(f"={_MOST_MAPS}I", ids.raw))
    return [Map(_bpf(_MAP_BY_ID, struct.pack("=I", it))) for it in numbers]
