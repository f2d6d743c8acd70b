"""The numbers that the drafts leave unassigned. None of them is assigned to rsvpd by IANA."""

from msgspec import Struct

from rsvpd.metrics import Recorded
from rsvpd.wire.rsvp.errors import Code, Error
from rsvpd.wire.rsvp.message import MessageType, type_name
from rsvpd.wire.rsvp.objects import Class

# Each number space: its name, its range, the entries that share it, and what rsvpd
# already means by other numbers in it.
_SPACES: tuple[tuple[str, range, tuple[str, ...], dict[int, str]], ...] = (
    (
        "ERO subobject type",
        range(1, 128),
        ("objective_function", "metric_bound"),
        {
            1: "IPv4 prefix",
            2: "IPv6 prefix",
            3: "Label",
            4: "Unnumbered",
            32: "AS number",
            33: "EXRS",
        },
    ),
    (
        "RRO subobject type",
        range(1, 256),
        ("cost_subobject", "latency_subobject", "jitter_subobject"),
        {1: "IPv4 address", 2: "IPv6 address", 3: "Label", 4: "Unnumbered"},
    ),
    ("attribute flag", range(256), ("cost_flag", "latency_flag", "jitter_flag"), {}),
    (
        "policy error value",
        range(1, 2**16),
        ("cost_rejected", "latency_rejected", "jitter_rejected", "objective_not_allowed"),
        {5: "preemption"},
    ),
    (
        "routing error value",
        range(1, 2**16),
        ("unsupported_objective", "no_route_within_bounds"),
        dict.fromkeys(range(1, 11), "an error of RFC 3209"),
    ),
    (
        "notification value",
        range(1, 2**16),
        ("bounds_not_met",),
        dict.fromkeys((1, 2, 3, 6, 7, 8), "a notification of RFC 3209 or 4736"),
    ),
    (
        "message type",
        range(1, 256),
        ("computation_message",),
        {it.value: it.name for it in MessageType},
    ),
    ("header flag", range(1, 16), ("request_flag", "reply_flag"), {1: "RFC 2961's flag"}),
    (
        "object class",
        range(1, 256),
        (
            *("request_id", "metric_type", "path_cost", "no_path_available"),
            *("nb_path", "path_correlated", "exclude_element", "opaque"),
        ),
        {it.value: it.name for it in Class},
    ),
    ("C-Type", range(1, 256), ("computation_c_type",), {}),
    ("routing error value", range(1, 2**16), ("computation_failed",), {}),
)


_SUBOBJECTS = {metric: f"{metric}_subobject" for metric in Recorded}


class CodePoints(Struct, frozen=True, cache_hash=True):
    objective_function: int = 66
    metric_bound: int = 67
    cost_subobject: int = 249
    latency_subobject: int = 250
    jitter_subobject: int = 251
    cost_flag: int = 29
    latency_flag: int = 30
    jitter_flag: int = 31
    cost_rejected: int = 105
    latency_rejected: int = 106
    jitter_rejected: int = 107
    objective_not_allowed: int = 108
    unsupported_objective: int = 200
    no_route_within_bounds: int = 201
    bounds_not_met: int = 200
    computation_message: int = 240
    request_flag: int = 0x2
    reply_flag: int = 0x4
    request_id: int = 112
    metric_type: int = 113
    path_cost: int = 114
    no_path_available: int = 115
    nb_path: int = 116
    path_correlated: int = 117
    exclude_element: int = 118
    opaque: int = 187
    computation_c_type: int = 1
    computation_failed: int = 5

    def __post_init__(self) -> None:
        for space, numbers, entries, implemented in _SPACES:
            taken = dict(implemented)
            for entry in entries:
                number, key = getattr(self, entry), entry.replace("_", "-")
                if number not in numbers:
                    raise ValueError(f"{key} must be from {numbers[0]} to {numbers[-1]}")
                if number in taken:
                    raise ValueError(
                        f"{key} clashes with {taken[number]}: both are {space} {number}"
                    )
                taken[number] = key

    def subobject(self, metric: Recorded) -> int:
        return int(getattr(self, _SUBOBJECTS[metric]))

    def flag(self, metric: Recorded) -> int:
        return int(getattr(self, f"{metric}_flag"))

    def recording_rejected(self, metric: Recorded) -> Error:
        return Error(Code.POLICY, getattr(self, f"{metric}_rejected"))

    @property
    def objective_denied(self) -> Error:
        return Error(Code.POLICY, self.objective_not_allowed)

    @property
    def objective_unsupported(self) -> Error:
        return Error(Code.ROUTING, self.unsupported_objective)

    @property
    def out_of_bounds(self) -> Error:
        return Error(Code.ROUTING, self.no_route_within_bounds)

    @property
    def best_effort_only(self) -> Error:
        return Error(Code.NOTIFY, self.bounds_not_met)

    @property
    def no_path(self) -> Error:
        return Error(Code.ROUTING, self.computation_failed)

    def message_name(self, message_type: int) -> str:
        return (
            "PathComputation"
            if message_type == self.computation_message
            else type_name(message_type)
        )

    def meaning(self, error: Error) -> str:
        """An error in words, whether an RFC or a draft defines it."""
        drafted = {
            self.objective_denied: "objective function not allowed",
            self.objective_unsupported: "unsupported objective function",
            self.out_of_bounds: "no route within the metric bounds",
            self.best_effort_only: "the route does not match the metric bounds",
        } | {self.recording_rejected(m): f"{m} recording rejected" for m in Recorded}
        return drafted.get(error) or error.meaning


# The recording draft's own suggestions have since been assigned to other things.
PROFILES = {
    "default": CodePoints(),
    "draft": CodePoints(
        cost_subobject=35,
        latency_subobject=36,
        jitter_subobject=37,
        cost_flag=11,
        latency_flag=12,
        jitter_flag=13,
    ),
}
