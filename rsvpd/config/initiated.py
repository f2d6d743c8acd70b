"""A tunnel that a server creates has two halves: what PCEP carries, and what its head end adds."""

from collections.abc import Mapping

from msgspec.structs import fields

from rsvpd.address import is_ipv6
from rsvpd.config.document import Invalid, canonical
from rsvpd.config.tunnel import TunnelConfig
from rsvpd.config.values import Place, diversity_of

TEMPLATE_KEYS = (
    *("prefixes", "autoroute", "interface", "weight", "probe", "description", "on_violation"),
    *("protect", "protect_bandwidth", "soft_preemption", "record", "require_record", "style"),
)
_PROVISIONED_KEYS = (
    *("from_", "to", "ipv6", "path", "bandwidth", "objective", "bounds", "affinities", "protect"),
    *("setup_priority", "hold_priority", "exclude", "exclude_link", "exclude_srlg", "exclude_as"),
    *("standby", "disjoint", "enabled", "description"),
)
_DEFAULTS = {field.name: field.default for field in fields(TunnelConfig)} | {"to": ""}


def _stated_beyond(config: TunnelConfig, keys: tuple[str, ...]) -> list[str]:
    return [key for key, it in _DEFAULTS.items() if key not in keys and getattr(config, key) != it]


class TemplateConfig(TunnelConfig, frozen=True, kw_only=True):
    to: Place = ""

    def __post_init__(self) -> None:
        for key in _stated_beyond(self, TEMPLATE_KEYS):
            problem = "is the server's to say" if key in _PROVISIONED_KEYS else "is for no template"
            raise Invalid(problem, canonical(key))
        super().__post_init__()

    @property
    def is_ipv6(self) -> bool:
        return any(is_ipv6(it.address) for it in self.prefixes)


class ProvisionedConfig(TunnelConfig, frozen=True, kw_only=True):
    from_: Place

    def __post_init__(self) -> None:
        for key in _stated_beyond(self, _PROVISIONED_KEYS):
            advice = "; give it in a template on the head end" * (key in TEMPLATE_KEYS)
            raise Invalid(f"cannot be told to a head end by PCEP{advice}", canonical(key))
        if self.protect == "node":
            advice = "a template on the head end can say node"
            raise Invalid(f"can only be link in PCEP; {advice}", "protect")
        for index, hop in enumerate(self.path):
            if hop.objective or hop.bounds:
                raise Invalid("has a goal of its own, which PCEP cannot carry", "path", index)
        super().__post_init__()

    def _check_server(self) -> None:
        """It is the server's own."""


def check_groups(tunnels: Mapping[str, TunnelConfig]) -> None:
    """The members of a disjoint group must ask the same of it (RFC 8800 5.1)."""
    first: dict[object, tuple[str, object]] = {}
    for name, tunnel in tunnels.items():
        if group := tunnel.disjoint:
            asked = diversity_of(group.by), group.strict
            other, theirs = first.setdefault((group.group, group.source), (name, asked))
            if asked != theirs:
                raise Invalid(f"must have the same `by` and `strict` as {other}", name, "disjoint")
