"""How a router gets on with its neighbours: keys, Hello, restart and limits."""

from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from rsvpd.config.convert import BOOLEANS, FromData, FromText, load, text_of
from rsvpd.config.document import Invalid
from rsvpd.config.values import Count, Secret, Timer
from rsvpd.units import MILLISECOND, MINUTE, SECOND, parse_integer


def _moment(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise ValueError(f'"{text}" is not a time with its zone, such as 2027-01-31T12:00Z')
    return round(moment.timestamp() * SECOND)


Moment = Annotated[int, FromText(_moment)]


def _key_id(text: str) -> int | None:
    return None if text.lower() == "any" else parse_integer(text, high=2**48 - 1)


class IntegrityKey(Struct, frozen=True, kw_only=True):
    id: Annotated[int | None, FromText(_key_id)] = None  # None matches any, and signs as 0
    secret: Secret
    algorithm: Literal["md5", "sha1", "sha256"] = "sha256"
    send_from: Moment = 0
    accept_until: Moment | None = None


class Authentication(Struct, frozen=True):
    keys: tuple[IntegrityKey, ...]
    window: Annotated[int, FromText(partial(parse_integer, low=1, high=1024))] = 32
    challenge: bool = False
    unsigned_backups: bool = False

    def __post_init__(self) -> None:
        if sum(not key.id for key in self.keys) > 1 and any(key.id is None for key in self.keys):
            raise Invalid("a key with no `id` signs as 0, so give the others their IDs", "keys")
        if not self.keys or len({key.id for key in self.keys}) < len(self.keys):
            raise Invalid("needs at least one key, and no ID twice", "keys")

    def live(self, now: int) -> list[IntegrityKey]:
        """The last key to expire stays in use (RFC 2747 5.3)."""
        live = [key for key in self.keys if key.accept_until is None or key.accept_until > now]
        return live or [max(self.keys, key=lambda key: key.accept_until or 0)]

    def named(self, key_id: int, now: int) -> IntegrityKey | None:
        live = {key.id: key for key in self.live(now)}
        key = live.get(key_id) or live.get(None)
        return key and replace(key, id=key_id)

    def sending(self, now: int) -> IntegrityKey:
        """The one that came into use last; of equals, the first listed."""
        live = self.live(now)
        return max(
            [key for key in live if key.send_from <= now] or live[:1], key=lambda key: key.send_from
        )


class HelloConfig(Struct, frozen=True):
    interval: Timer = 2 * SECOND  # 0: it sends none, and only answers
    by: Literal["link", "node"] = "link"

    def __post_init__(self) -> None:
        if 0 < self.interval < 20 * MILLISECOND:
            raise Invalid("must be at least 20ms, or 0 for none", "interval")


def _hello(data: Any) -> HelloConfig:
    """`off`, `on` and an interval alone will do."""
    if isinstance(data, (dict, list)) or data in ("", "~", "null", None):
        return load(data, HelloConfig)
    if (word := text_of(data).lower()) in BOOLEANS:
        return HelloConfig() if BOOLEANS[word] else HelloConfig(interval=0)
    return load({"interval": data}, HelloConfig)


Hello = Annotated[HelloConfig, FromData(_hello, str | HelloConfig)]


class Restart(Struct, frozen=True):
    restart_time: Timer = 20 * SECOND  # 0: neighbours are not asked to wait
    recovery_time: Timer = 3 * MINUTE
    keep_forwarding: bool = False


class Limits(Struct, frozen=True):
    lsps: Count = 500_000
    lsps_per_neighbor: Count = 250_000
    message_rate: Count = 100_000  # a second, on each interface
    echo_rate: Count = 5000  # likewise
    icmp_rate: Count = 200  # a second, in all
