"""Classic BPF on a socket. A step is a code, how many to skip if true and if false, and a value."""

import ctypes
import socket
import struct
from collections.abc import Sequence

Step = tuple[int, int, int, int]

BYTE, HALF, WORD, IF_EQUAL = 0x30, 0x28, 0x20, 0x15
DROP, PASS = (0x06, 0, 0, 0), (0x06, 0, 0, 2**32 - 1)
ARRIVAL = 2**32 - 0x1000 + 8  # where the index of the arrival interface is read

_SO_ATTACH_FILTER = 26


def attach(sifted: socket.socket, steps: Sequence[Step]) -> None:
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    where = struct.pack("HP", len(steps), ctypes.addressof(program))
    sifted.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)
