"""The floor: a bare asyncio loop that passes each Path and Resv on unread, 64 to a wake-up."""

import asyncio
import socket


async def main():
    raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, 46)
    for option in socket.IP_HDRINCL, 5:
        raw.setsockopt(socket.IPPROTO_IP, option, 1)
    raw.setsockopt(socket.SOL_SOCKET, 33, 2**25)
    raw.setblocking(False)
    upstream = socket.inet_aton("198.51.1.1")

    def read():
        for _ in range(64):
            try:
                packet = raw.recv(2**16)
            except BlockingIOError:
                return
            if packet[0] == 0x46:
                raw.sendto(packet, ("198.51.2.2", 0))
            else:
                raw.sendto(packet[:16] + upstream + packet[20:], ("198.51.1.1", 0))

    asyncio.get_running_loop().add_reader(raw, read)
    print(flush=True)
    await asyncio.Event().wait()


asyncio.run(main())
