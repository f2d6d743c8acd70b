"""The numbers that the drafts leave unassigned. None of them is assigned to rsvpd by IANA."""

from msgspec import Struct

from rsvpd.metrics import Recorded
from rsvpd.wire.rsvp.errors import Code, Error

# Each number space: its name, its range, the entries that share it, and what rsvpd
# already means by other numbers in it.
_SPACES: tuple[tuple[str, range, tuple[str, ...], dict[int, str]], ...] = (
    (
        "ERO subobject type",
        range(1, 128),
        ("objective_function", "metric_bound"),
        {1: "IPv4 prefix", 2: "IPv6 prefix", 3: "Label", 4: "Unnumbered", 32: "AS number"},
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
)


class CodePoints(Struct, frozen=True):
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
        return int(getattr(self, f"{metric}_subobject"))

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
