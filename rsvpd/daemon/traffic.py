"""The data plane's counters, put into what the router says of itself."""

import asyncio
from collections.abc import Sequence

from rsvpd.daemon.forwarding import Forwarding
from rsvpd.router.router import Router
from rsvpd.router.rows import Row
from rsvpd.router.samples import Sample, is_named
from rsvpd.signaling.headend.tunnel import Origin

AT_ONCE = 256  # counters that are read before the loop gets its turn


class Meter:
    def __init__(self, router: Router, forwarding: Forwarding) -> None:
        self._router, self._forwarding = router, forwarding

    async def fill_in(self, rows: Sequence[Row]) -> None:
        """Of tunnels or of sessions, or a glance at tunnels."""
        inner = (it for row in rows if "picked" in row for it in _rows_in(row))
        counted = [(row, *it) for row in (*rows, *inner) for it in self._matches(row).items()]
        counts = await self._forwarding.traffic([it[2] for it in counted]) if counted else ()
        for (row, key, _), it in zip(counted, counts, strict=True):
            row[key] = it and {"packets": it.packets, "bytes": it.octets}

    async def drops(self) -> list[Row]:
        drops = sorted((await self._forwarding.drops()).items())
        return [{"counter": "forwarding-drops", "reason": it, "count": n} for it, n in drops if n]

    async def samples(self) -> list[Sample]:
        drops = (await self._forwarding.drops()).items()
        samples: list[Sample] = [("forwarding_drops_total", {"reason": it}, n) for it, n in drops]
        tunnels = list(self._router.head_end.tunnels.values())
        for start in range(0, len(tunnels), AT_ONCE):
            some = tunnels[start : start + AT_ONCE]
            names = [it.name for it in some if is_named(it) and self._is_counted(it.name)]
            for name, it in zip(names, await self._forwarding.traffic(names), strict=True):
                if it:
                    samples.append(("tunnel_packets_total", {"tunnel": name}, it.packets))
                    samples.append(("tunnel_bytes_total", {"tunnel": name}, it.octets))
            await asyncio.sleep(0)
        return samples

    def _matches(self, row: Row) -> dict[str, int | str]:
        """By the key to fill in. A head end counts for the whole tunnel, not for each LSP."""
        if "traffic" not in row:
            return {}
        if "role" not in row:
            return {"traffic": row["name"]} if self._is_counted(row["name"]) else {}
        labels = {"traffic": row["in_label"], "back_traffic": row["back_in_label"]}
        return {key: it for key, it in labels.items() if it and row["role"] == "transit"}

    def _is_counted(self, name: str) -> bool:
        """What other LSPs send through a tunnel is counted as theirs."""
        tunnel = self._router.head_end.tunnels.get(name)
        return bool(tunnel and tunnel.origin is not Origin.BYPASS and not tunnel.config.te_link)


def _rows_in(glance: Row) -> list[Row]:
    return [*filter(None, [glance["picked"]]), *glance["tunnels"], *glance["transit"]]
