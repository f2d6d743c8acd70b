"""Classic BPF on a socket. A step is a code, how many to skip if true and if false, and a value."""

import ctypes
import socket
import struct
from collections.abc import Sequence

Step = tuple[int, int, int, int]

Line = str | tuple[int, int | str, int | str, int]  # a label, or a step that may jump to labels
BYTE, HALF, WORD, BYTE_AT_X, HALF_AT_X = 0x30, 0x28, 0x20, 0x50, 0x48
X_IS, X_IS_IPV4_HEADER, SHIFT_RIGHT = 0x01, 0xB1, 0x74
IF_EQUAL, IF_ABOVE, IF_ANY_BIT = 0x15, 0x25, 0x45
DROP, PASS = (0x06, 0, 0, 0), (0x06, 0, 0, 2**32 - 1)
# Where the kernel's own facts are read: whom the frame was for, its interface, and its mark.
ADDRESSEE, ARRIVAL, MARK = (2**32 - 0x1000 + it for it in (4, 8, 20))
_SO_ATTACH_FILTER = 26


def assemble(lines: Sequence[Line]) -> list[Step]:
    steps = [it for it in lines if not isinstance(it, str)]
    labels = [(place, it) for place, it in enumerate(lines) if isinstance(it, str)]
    places = {name: place - before for before, (place, name) in enumerate(labels)}

    def skip(to: int | str, place: int) -> int:
        return places[to] - place - 1 if isinstance(to, str) else to

    return [(it[0], skip(it[1], at), skip(it[2], at), it[3]) for at, it in enumerate(steps)]


def attach(sifted: socket.socket, steps: Sequence[Step]) -> None:
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    where = struct.pack("HP", len(steps), ctypes.addressof(program))
    sifted.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)
