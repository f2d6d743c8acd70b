"""The procedures of one router, each given what it uses, and the table of who hears what."""

from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from typing import Any

from rsvpd.computation.servers import Servers
from rsvpd.computation.services import Services
from rsvpd.config.router import RouterConfig
from rsvpd.router.provisioned import ProvisionedSources
from rsvpd.router.tunnels import TunnelSources
from rsvpd.signaling.headend import tunnel
from rsvpd.signaling.headend.adjacency import Adjacencies
from rsvpd.signaling.headend.auto_bandwidth import AutoSizing
from rsvpd.signaling.headend.changes import Changes
from rsvpd.signaling.headend.headend import HeadEnd
from rsvpd.signaling.headend.identities import Identities
from rsvpd.signaling.headend.meshes import Meshes
from rsvpd.signaling.headend.reconcile import TunnelReconciler
from rsvpd.signaling.headend.reoptimization import TunnelReview
from rsvpd.signaling.headend.rounds import Rounds
from rsvpd.signaling.headend.setup import Setup
from rsvpd.signaling.headend.standby import Standbys
from rsvpd.signaling.headend.steering import Steering
from rsvpd.signaling.headend.supervision import Supervision
from rsvpd.signaling.headend.survey import Surveys
from rsvpd.signaling.headend.tailend import TailEnd
from rsvpd.signaling.lsr.branches import Branches
from rsvpd.signaling.lsr.crossings import note_recorded
from rsvpd.signaling.lsr.errors import Errors
from rsvpd.signaling.lsr.learning import Learning
from rsvpd.signaling.lsr.lifecycle import Lifecycle
from rsvpd.signaling.lsr.links import Links
from rsvpd.signaling.lsr.path import PathProcedures
from rsvpd.signaling.lsr.placement import Placement
from rsvpd.signaling.lsr.preemption import Preemption
from rsvpd.signaling.lsr.reconcile import Reconciler
from rsvpd.signaling.lsr.reoptimization import SegmentReview, TedSettled
from rsvpd.signaling.lsr.resv import ResvProcedures
from rsvpd.signaling.lsr.routing import Routing
from rsvpd.signaling.lsr.switching import Switching
from rsvpd.signaling.lsr.upstream import Upstream
from rsvpd.signaling.neighbors.delivery import Delivery
from rsvpd.signaling.neighbors.hello import Hellos
from rsvpd.signaling.neighbors.integrity import Integrity
from rsvpd.signaling.oam.probes import Probes
from rsvpd.signaling.oam.punts import Punts
from rsvpd.signaling.oam.requests import Requests
from rsvpd.signaling.recovery.bypasses import Bypasses
from rsvpd.signaling.recovery.drain import Drain
from rsvpd.signaling.recovery.helper import RestartHelper
from rsvpd.signaling.recovery.local_repair import LocalRepair
from rsvpd.signaling.recovery.merge_point import MergePoint
from rsvpd.signaling.recovery.repair_records import RepairRecords
from rsvpd.signaling.recovery.restart import Restart
from rsvpd.signaling.recovery.shutdown import Shutdown
from rsvpd.signaling.state import LabelSpace, LspTable, Node, notices


class Procedures:
    def __init__(self, config: RouterConfig, now: int, random: Random) -> None:
        hearers: dict[type, Sequence[Callable[[Any], object]]] = {}

        self.node = node = Node(config, now, random, hearers)
        self.lsps = lsps = LspTable()
        labels = LabelSpace(config.labels)

        self.integrity = Integrity(node)
        self.delivery = delivery = Delivery(node, self.integrity)
        self.hellos = Hellos(node, delivery)

        servers, errors, learning = Servers(node), Errors(node, delivery), Learning(node)
        routing, branches = Routing(node, servers), Branches(node.timers, lsps, delivery)
        placement, upstream = Placement(node, lsps, routing), Upstream(node, lsps, delivery, errors)
        self.switching = Switching(node, labels)
        reconciler = Reconciler(node, delivery, self.switching, upstream, errors)
        lifecycle = Lifecycle(node, lsps, delivery, errors, reconciler, placement, branches, labels)
        segments = SegmentReview(node, lsps, routing, errors)
        self.lifecycle, self.links = lifecycle, Links(node, lsps, lifecycle, reconciler)
        self.paths = PathProcedures(node, lsps, delivery, errors, lifecycle, branches)
        self.resvs = ResvProcedures(node, lsps, delivery, errors, lifecycle, reconciler)

        self.steering, self.identities = steering, identities = Steering(node), Identities(node)
        own = TunnelReconciler(node, lifecycle, Setup(node, lsps, routing), steering, identities)
        rounds = Rounds(node, identities.tunnels, own)
        standbys = Standbys(node, lsps, routing, own, rounds)
        self.surveys = surveys = Surveys(node, own, rounds)
        supervision = Supervision(node, own, rounds, standbys, surveys, identities)
        review = TunnelReview(node, lsps, routing, own, rounds, standbys, supervision, surveys)
        adjacencies = Adjacencies(node, self.links)
        self.head_end = HeadEnd(
            node, own, rounds, supervision, standbys, surveys, steering, identities
        )
        changes, meshes = Changes(node, self.head_end), Meshes(node, self.head_end)
        sizing = AutoSizing(node, identities.tunnels, changes)
        self.sources = TunnelSources(node, self.head_end, changes, meshes, self.links)
        self.tail_end = TailEnd(node, lsps, adjacencies, steering)
        self.services = services = Services(
            node, delivery, servers, self.head_end, self.sources.check_beside_others
        )
        self.provisioned = ProvisionedSources(node, services.pce.provisioning)

        self.bypasses = bypasses = Bypasses(node, reconciler, self.head_end)
        self.restart = Restart(node, lsps, labels, delivery, lifecycle, placement, identities)
        repair = LocalRepair(node, lsps, delivery, errors, reconciler, lifecycle)
        helper = RestartHelper(node, lsps, delivery, lifecycle)
        self.merge_point = merge_point = MergePoint(node, lsps, branches, reconciler)
        self.requests = requests = Requests(node)
        self.punts, probes = Punts(node, lsps, labels, requests), Probes(node, requests)
        self.repairs, self.drain = RepairRecords(node), Drain(node, lsps, errors)
        self.shutdown = Shutdown(lsps, delivery, self.hellos, errors, lifecycle, self.head_end)

        # A Path that is news goes to the first of these that takes it.
        self.path_takers = merge_point.take, self.restart.take, self.paths.take

        # A notice goes to each of these in turn.
        hearers |= {
            notices.NeighborMet: [self.hellos.greet],
            notices.NeighborSilent: [repair.neighbor_silent, helper.neighbor_silent],
            notices.NeighborRestarted: [repair.neighbor_restarted, helper.neighbor_restarted],
            notices.LinkLost: [repair.link_lost, lifecycle.link_lost],
            notices.TedChanged: [segments.ted_changed],
            TedSettled: [
                review.ted_settled,
                services.pce.provisioning.ted_settled,
                services.pce.placement.ted_settled,
                segments.ted_settled,
                meshes.ted_settled,
            ],
            notices.Overbooked: [Preemption(node, lifecycle, reconciler, errors).overbooked],
            notices.LabelFailed: [lifecycle.label_failed],
            notices.LspTimedOut: [lifecycle.timed_out],
            notices.LspReserved: [
                partial(note_recorded, node),
                segments.lsp_reserved,
                supervision.lsp_reserved,
            ],
            notices.RecordConfirmed: [learning.learn],
            notices.LspChanged: [
                self.tail_end.lsp_changed,
                bypasses.lsp_changed,
                repair.lsp_changed,
                self.repairs.lsp_changed,
            ],
            notices.LspRerouted: [supervision.lsp_rerouted],
            notices.LspWarned: [supervision.lsp_warned],
            notices.LspFailed: [supervision.lsp_failed],
            tunnel.SetupFailed: [supervision.setup_failed],
            tunnel.RoutesInstalled: [supervision.routes_installed],
            tunnel.ChangeRefused: [changes.refused],
            tunnel.Probed: [supervision.probed],
            tunnel.ReviewDue: [review.review_due, services.delegation.review_due],
            tunnel.TunnelChanged: [
                changes.tunnel_changed,
                services.delegation.tunnel_changed,
                adjacencies.tunnel_changed,
                bypasses.tunnel_changed,
                surveys.tunnel_changed,
                probes.tunnel_changed,
                sizing.tunnel_changed,
            ],
        }
