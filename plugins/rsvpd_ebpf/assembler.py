"""Just enough of an eBPF assembler (RFC 9669) for `programs`, so that no compiler is needed."""

import ctypes
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, IntEnum
from typing import Any, NamedTuple, TypeAlias

from rsvpd_ebpf.syscall import Map

_LOAD_WIDE, _LOAD, _STORE_CONSTANT, _STORE, _ATOMIC_ADD = 0x18, 0x61, 0x62, 0x63, 0xC3
_ALU32, _ALU64, _JUMP, _FROM_REGISTER = 0x04, 0x07, 0x05, 0x08
_SIZES = {1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18}
_OPERATIONS = {"=": 0xB0, "+=": 0x00, "-=": 0x10, "|=": 0x40, "&=": 0x50, "<<=": 0x60, ">>=": 0x70}
_TESTS = {"==": 0x10, "!=": 0x50, ">": 0x20, ">=": 0x30, "<": 0xA0, "<=": 0xB0}
_OPPOSITES = {"==": "!=", "!=": "==", ">": "<=", ">=": "<", "<": ">=", "<=": ">"}
_TO_BIG_ENDIAN, _CALL, _EXIT = 0xDC, 0x85, 0x95
_A_MAP = 1


class Register(Enum):
    """A call takes R1 to R5 and spoils them, and answers in R0. R10 is the top of the stack."""

    R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, R10 = range(11)


class Helper(IntEnum):
    """The kernel's functions. None of these is for GPL programs only."""

    MAP_LOOKUP = 1
    STORE_BYTES = 9
    VLAN_PUSH = 18
    VLAN_POP = 19
    REDIRECT = 23
    LOAD_BYTES = 26
    CHANGE_HEAD = 43


class Memory:
    """A C value that a register points to. Its attributes and items are its parts."""

    def __init__(self, base: Register, layout: Any, offset: int = 0) -> None:
        self.base, self.layout, self.offset = base, layout, offset
        self.size = ctypes.sizeof(layout)

    def __getattr__(self, name: str) -> "Memory":
        layout = dict(self.layout._fields_)[name]
        return Memory(self.base, layout, self.offset + getattr(self.layout, name).offset)

    def __getitem__(self, index: int) -> "Memory":
        layout = self.layout._type_
        return Memory(self.base, layout, self.offset + index * ctypes.sizeof(layout))

    def as_(self, layout: Any, skip: int = 0) -> "Memory":
        return Memory(self.base, layout, self.offset + skip)


class Pointer(NamedTuple):
    to: Memory


Operand: TypeAlias = Register | int


class _Instruction(NamedTuple):
    code: int
    destination: int = 0
    source: int = 0
    offset: int | str = 0  # or a label
    constant: int = 0


class Program:
    def __init__(self) -> None:
        self._code: list[_Instruction] = []
        self._labels: dict[str, int] = {}

    def let(self, register: Register, operation: str, value: Operand) -> None:
        """As in C, on 64 bits."""
        self._emit(_ALU64 | _OPERATIONS[operation], register, value)

    def let32(self, register: Register, operation: str, value: Operand) -> None:
        self._emit(_ALU32 | _OPERATIONS[operation], register, value)

    def swap_order(self, register: Register, bits: int) -> None:
        """Between the network's order of octets and the host's."""
        self._emit(_TO_BIG_ENDIAN, register, bits)

    def load(self, register: Register, value: Memory | Pointer | Map | Operand) -> None:
        match value:
            case Memory():
                self._emit(_LOAD | _SIZES[value.size], register, None, value.offset, value.base)
            case Pointer(memory):
                self.let(register, "=", memory.base)
                self.let(register, "+=", memory.offset)
            case Map():
                self._load_wide(register, value.descriptor, _A_MAP)
            case int() if not -(2**31) <= value < 2**31:
                self._load_wide(register, value)
            case _:
                self.let(register, "=", value)

    def store(self, memory: Memory, value: Operand) -> None:
        if isinstance(value, Register):
            self._emit(_STORE | _SIZES[memory.size], memory.base, None, memory.offset, value)
        else:
            self._emit(_STORE_CONSTANT | _SIZES[memory.size], memory.base, value, memory.offset)

    def copy(self, to: Memory, source: Memory) -> None:
        """It spoils R1."""
        self.load(Register.R1, source)
        self.store(to, Register.R1)

    def add_atomically(self, memory: Memory, value: Register) -> None:
        self._emit(_ATOMIC_ADD | _SIZES[memory.size], memory.base, None, memory.offset, value)

    def call(self, helper: Helper, *arguments: Memory | Pointer | Map | Operand) -> None:
        """An argument may be in the register that passes it, or in any that is loaded later."""
        for number, argument in enumerate(arguments, 1):
            if argument is not Register(number):
                self.load(Register(number), argument)
        self._code.append(_Instruction(_CALL, constant=helper))

    def label(self, name: str) -> None:
        self._labels[name] = len(self._code)

    def jump(self, label: str) -> None:
        self._code.append(_Instruction(_JUMP, offset=label))

    def jump_if(self, register: Register, test: str, value: Operand, label: str) -> None:
        """The comparison is unsigned."""
        self._emit(_JUMP | _TESTS[test], register, value, label)

    @contextmanager
    def when(self, register: Register, test: str, value: Operand) -> Iterator[None]:
        end = f"past the block at {len(self._code)}"
        self.jump_if(register, _OPPOSITES[test], value, end)
        yield
        self.label(end)

    def exit(self, verdict: int | None = None) -> None:
        """With no verdict, what the last call answered."""
        if verdict is not None:
            self.load(Register.R0, verdict)
        self._code.append(_Instruction(_EXIT))

    def assemble(self) -> bytes:
        """For a little-endian host, as all are that `syscall` knows."""
        words = []
        for place, (code, destination, source, offset, constant) in enumerate(self._code):
            distance = self._labels[offset] - place - 1 if isinstance(offset, str) else offset
            registers = source << 4 | destination
            words.append(struct.pack("<BBhI", code, registers, distance, constant % 2**32))
        return b"".join(words)

    def _load_wide(self, register: Register, value: int, meaning: int = 0) -> None:
        self._code.append(_Instruction(_LOAD_WIDE, register.value, meaning, 0, value))
        self._code.append(_Instruction(0, constant=value >> 32))

    def _emit(
        self,
        code: int,
        register: Register,
        operand: Operand | None,
        offset: int | str = 0,
        source: Register = Register.R0,
    ) -> None:
        if isinstance(operand, Register):
            code, source, operand = code | _FROM_REGISTER, operand, None
        self._code.append(_Instruction(code, register.value, source.value, offset, operand or 0))
