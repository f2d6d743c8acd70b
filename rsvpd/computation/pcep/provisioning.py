"""A server keeps the tunnels of its file, and those of its operator's commands, on their head ends.

It compares them with what each head end reports, whenever either changes. It removes only what
it remembers creating, since another server's LSPs may be delegated to it too.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any
from zlib import crc32

from msgspec import convert
from msgspec.structs import replace

from rsvpd.address import Address, format_address, parse_address
from rsvpd.computation.pcep import updates
from rsvpd.computation.pcep.associations import Groups, operator_group, standby_groups
from rsvpd.computation.pcep.attributes import read_rate, write_attributes
from rsvpd.computation.pcep.database import Database
from rsvpd.computation.pcep.entries import Entry, Plan, Reporter, StateReport
from rsvpd.computation.pcep.placement import Placement
from rsvpd.computation.pcep.reports import request_of
from rsvpd.config.initiated import ProvisionedConfig
from rsvpd.route import Hop
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep.objects import Association, Bandwidth, LspIdentifiers, Open

_STANDBY = "/standby"


class Provisioning:
    def __init__(self, node: Node, database: Database, placement: Placement) -> None:
        self.node, self._database, self._placement = node, database, placement
        self.tunnels: dict[str, ProvisionedConfig] = {}
        self._heads: dict[Address, Reporter] = {}  # that are synchronised, by router
        self._made: dict[str, set[Address]] = {}  # by LSP: the routers that may have it
        self._awaited: dict[Entry, object] = {}  # a claim or a removal is sent once

    def restore(self, made: Mapping[str, Any]) -> None:
        for name, heads in made.items():
            with suppress(ValueError):
                self._made[name] = set(map(parse_address, convert(heads, list[str])))

    def set(self, name: str, config: ProvisionedConfig | None) -> None:
        if config != self.tunnels.get(name):
            self.tunnels.pop(name, None)
            self.tunnels |= {name: config} if config else {}
            self.node.each([name], self._align)

    def synchronized(self, reporter: Reporter) -> None:
        self._heads[self.router_of(reporter)] = reporter
        self.align_all()

    def forget(self, reporter: Reporter) -> None:
        self._heads = {head: it for head, it in self._heads.items() if it is not reporter}
        self._awaited = {k: it for k, it in self._awaited.items() if k.reporter is not reporter}

    def ted_settled(self, _: object) -> None:
        """A name may have come, or an address been found to be a router's."""
        ready = (it for it in self._database.reporters.values() if it.synchronized)
        self._heads = {self.router_of(it): it for it in ready}
        self.align_all()

    def align_all(self) -> None:
        names = {*self.tunnels, *(it.removesuffix(_STANDBY) for it in self._made)}
        self.node.each(sorted(names), self._align)

    def heard(self, entry: Entry) -> None:
        if entry.gone:
            self._awaited.pop(entry, None)
        name = entry.name.removesuffix(_STANDBY)
        if entry.reporter.synchronized and (name in self.tunnels or entry.name in self._made):
            self._align(name)

    def router_of(self, reporter: Reporter) -> Address:
        directory, peer = self.node.ted.directory, reporter.session.peer
        service = self.node.config.serve.pcep
        client = service and service.admits(peer)
        return directory.router(
            (client and client.router and directory.find(client.router)) or peer
        )

    def entry_of(self, name: str) -> Entry | None:
        reporter = self._heads.get(self._head_of(self.tunnels[name]))
        return reporter.by_name.get(name) if reporter else None

    def is_out_of_sight(self, name: str) -> bool:
        """Its head end has no session, and may or may not have the tunnel."""
        return self._head_of(self.tunnels[name]) not in self._heads

    def obstacle(self, name: str) -> str | None:
        """Why a tunnel cannot be ordered, whatever its path."""
        config, entry = self.tunnels[name], self.entry_of(name)
        head, reporter = config.from_, self._heads.get(self._head_of(config))
        try:
            plans = self._plans(name, config)
            if not (config.enabled and reporter):
                return f"{head} has no stateful session" if config.enabled else "it is shut"
            for plan in plans.values():
                write_attributes(plan.request, reporter.rules.dialect, plan.hold_priority)
        except ValueError as error:
            return str(error)
        if not reporter.session.can(Open.INSTANTIATE):
            return f"{head} does not let this server create LSPs; it needs initiate: true"
        if config.standby and Association.PROTECTION not in reporter.session.associations:
            return f"{head} does not offer path protection associations (RFC 8745)"
        if entry and entry.plsp_id and not entry.report.created:
            return f"{head} has a tunnel of its own by that name"
        return None

    def _head_of(self, config: ProvisionedConfig) -> Address:
        directory = self.node.ted.directory
        return directory.router(directory.find(config.from_) or 0)

    def _align(self, name: str) -> None:
        """One that cannot be ordered just now is left as it is, wherever it is."""
        config = self.tunnels.get(name)
        wanted = config if config and config.enabled else None
        head = self._head_of(wanted) if wanted else None
        blocked = bool(wanted and self.obstacle(name))
        plans = self._plans(name, wanted) if wanted and not blocked else {}
        for lsp in name + _STANDBY, name:
            for router in self._made.get(lsp, set()) | ({head} if head else set()):
                if (reporter := self._heads.get(router)) and not (blocked and head in (router, 0)):
                    self._keep(reporter, router, lsp, plans.get(lsp) if router == head else None)

    def _keep(self, reporter: Reporter, router: Address, name: str, plan: Plan | None) -> None:
        entry = reporter.by_name.get(name)
        ours = plan or router in self._made.get(name, ())
        if entry and entry.plsp_id and not (entry.report.created and ours):
            self._remember(name, router, made=False)
        elif entry and entry.plsp_id and not entry.delegated:
            self._once(entry, updates.claim)
        elif entry and entry.plsp_id and (not plan or plan.request.to != entry.report.request.to):
            self._once(entry, updates.remove)
        elif plan:
            if not entry:
                report = StateReport(LspIdentifiers(), plan.request, plan.hold_priority)
                entry = reporter.by_name[name] = Entry(reporter, name, report)
            self._remember(name, router, made=True)
            self._awaited.pop(entry, None)
            if plan != entry.plan:
                entry.plan, entry.failures = plan, 0
                self._regroup(entry, plan.groups)
        elif entry and entry.pending:  # it is on its way, and will be removed when it is reported
            entry.plan = None
        else:
            if entry:
                self._database.remove(entry)
            self._remember(name, router, made=False)

    def _regroup(self, entry: Entry, groups: Groups) -> None:
        before = self._database.associated(entry)
        self._database.join(entry, groups)
        for it in before:
            it.stale = it.stale or it is not entry
            self._placement.review(it)

    def _once(self, entry: Entry, order: Callable[[Entry], None]) -> None:
        if self._awaited.get(entry) is not order:
            self._awaited[entry], entry.plan = order, None
            order(entry)

    def _remember(self, name: str, router: Address, *, made: bool) -> None:
        before = self._made.pop(name, set())
        if heads := (before | {router} if made else before - {router}):
            self._made[name] = heads
        if heads != before:
            self.node.remember("created", name, sorted(map(format_address, heads)) or None)

    def _plans(self, name: str, config: ProvisionedConfig) -> dict[str, Plan]:
        """For the tunnel and its standby. Raises ValueError for a name that is not known."""
        node = self.node
        resolve = partial(node.ted.directory.resolve, ipv6=config.is_ipv6)
        request = replace(
            request_of(config, resolve(config.from_), resolve(config.to)),
            bandwidth=read_rate(Bandwidth.decode(Bandwidth(config.bandwidth / 8).encode()).rate),
            exclude=config.exclusions(node.ted.source),
        )
        via = tuple(Hop(resolve(hop.hop), hop.loose) for hop in config.path)
        groups, plans = dict(operator_group(config.disjoint)), {}
        if config.standby:
            both = partial(standby_groups, node.router_id, crc32(name.encode()), config.standby)
            groups |= both(protecting=False)
            plans[name + _STANDBY] = Plan(request, config.hold, both(protecting=True))
        return plans | {name: Plan(replace(request, via=via), config.hold, groups)}
