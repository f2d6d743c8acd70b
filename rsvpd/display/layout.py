"""Where each router goes in a drawing.

Routers are placed by their coordinates. Without those, their distances follow their hop counts, by
stochastic gradient descent on the stress. Boxes that overlap are then pushed apart, or in a big
network dealt into a grid. The same graph gives the same places.
"""

import cmath
import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations, pairwise, product
from random import Random
from typing import TypeAlias

Pair: TypeAlias = tuple[str, str]

LONGEST_NAME = 16
BOX_HEIGHT = 20
_ROUNDS = 30
_MOST_TERMS = 25_000  # past this, only near pairs and some pivots count
_MOST_STEPS = 750_000  # past this there are fewer rounds
_MOST_PUSHED = 500  # routers
_ROOM = (0, 1), (0.4, 1), (0.8, 1), (0.8, 1.15), (0.8, 1.4)  # evenness and scale, tried in turn
_NEAR = 20
_MARGIN = 70 + 24j
_GAP = 9


def box_width(name: str) -> float:
    return 7.3 * min(len(name), LONGEST_NAME) + 12


@lru_cache(maxsize=4)
def place(
    pairs: frozenset[Pair], coordinates: frozenset[tuple[str, float, float]] = frozenset()
) -> tuple[Mapping[str, complex], complex]:
    """Each router's centre, and the size of the whole."""
    names = sorted({name for pair in pairs for name in pair})
    index = {name: number for number, name in enumerate(names)}
    near: list[list[int]] = [[] for _ in names]
    for a, b in sorted(pairs):
        near[index[a]].append(index[b])
        near[index[b]].append(index[a])
    size = (1000 + 640j) * max(math.sqrt(len(names) / 110), min(0.6 + len(names) / 60, 1))
    known = {index[name]: complex(east, -north) for name, north, east in sorted(coordinates)}
    if 2 * len(known) >= len(names) and len(set(known.values())) > 1:
        points = _fitted(_on_the_map(known, near), size)
    else:
        terms, seeds = list(_terms(near)), range(6 if len(names) < 40 else 1)
        tries = [_descend(terms, len(names), Random(seed)) for seed in seeds]
        points = _fitted(_turned(min(tries, key=lambda it: _stress(terms, it))), size)
    widths = [box_width(name) for name in names]
    for evenness, scale in _ROOM if len(names) <= _MOST_PUSHED else ():
        spread = [it * scale for it in _evened(points, evenness, size)]
        if _separate(spread, widths, size * scale):
            return dict(zip(names, spread, strict=True)), size * scale
    size = _deal(points, max(widths), size)
    return dict(zip(names, points, strict=True)), size


def _on_the_map(known: Mapping[int, complex], near: Sequence[Sequence[int]]) -> list[complex]:
    """A router with no coordinates goes among its neighbours."""
    easts = sorted(it.real for it in known.values())
    # A network across the Pacific is cut in the middle of its widest gap.
    cut = sum(max(pairwise([*easts, easts[0] + 360]), key=lambda it: it[1] - it[0])) / 2
    places = {n: complex((it.real - cut) % 360, it.imag) for n, it in known.items()}
    centre, dice = sum(places.values()) / len(places), Random(0)
    span = max(abs(it - centre) for it in places.values())
    points = [places.get(n, centre) for n in range(len(near))]
    for _ in range(_ROUNDS):
        for n in (it for it in range(len(near)) if it not in places):
            points[n] = sum(points[it] for it in near[n]) / len(near[n])
    # Those on one spot must differ a little, to be pushed apart.
    return [(it / span + cmath.rect(0.002, 7 * dice.random())) * 1000 for it in points]


def _terms(near: Sequence[Sequence[int]]) -> Iterator[tuple[int, int, int]]:
    """Pairs with their distance. What is not connected counts as a little further than the rest."""
    count = len(near)
    pivots = set(Random(0).sample(range(count), min(count, _MOST_TERMS // max(count, 1) + 1)))
    for source in range(count):
        distances, edge, depth = {source: 0}, [source], 0
        most = None if source in pivots else _NEAR
        while edge and (source in pivots or len(distances) < 8):
            depth += 1
            edge = list({far: 0 for it in edge for far in near[it][:most] if far not in distances})
            distances |= dict.fromkeys(edge, depth)
        for other in range(count) if source in pivots else list(distances)[:_NEAR]:
            if other > source or (other != source and other not in pivots):
                yield source, other, distances.get(other, depth + 1)


def _descend(terms: list[tuple[int, int, int]], count: int, dice: Random) -> list[complex]:
    points = [complex(dice.random(), dice.random()) for _ in range(count)]
    widest = max((distance for _, _, distance in terms), default=1) ** 2
    rounds = max(min(_ROUNDS, _MOST_STEPS // max(len(terms), 1)), 8)
    for turn in range(rounds):
        step = widest * (0.05 / widest) ** (turn / (rounds - 1))
        if rounds == _ROUNDS or not turn:
            dice.shuffle(terms)
        for a, b, distance in terms:
            apart = points[a] - points[b] or 1e-6
            move = apart * (1 - distance / abs(apart)) * min(step / distance**2, 1) / 2
            points[a] -= move
            points[b] += move
    return points


def _stress(terms: list[tuple[int, int, int]], points: list[complex]) -> float:
    return sum((abs(points[a] - points[b]) / distance - 1) ** 2 for a, b, distance in terms)


def _turned(points: list[complex]) -> list[complex]:
    """To lie along its longest axis."""
    centre = sum(points) / max(len(points), 1)
    turn = cmath.rect(1, -cmath.phase(sum((it - centre) ** 2 for it in points)) / 2)
    return [(it - centre) * turn for it in points]


def _fitted(points: list[complex], size: complex) -> list[complex]:
    """Stretched to fill the drawing."""
    room = size - 2 * _MARGIN

    def stretched(values: list[float], length: float) -> list[float]:
        low, high = min(values, default=0), max(values, default=0)
        return [length * (0.5 + (it - (low + high) / 2) / max(high - low, 1)) for it in values]

    across = stretched([it.real for it in points], room.real)
    down = stretched([it.imag for it in points], room.imag)
    return [_MARGIN + it for it in map(complex, across, down)]


def _evened(points: list[complex], share: float, size: complex) -> list[complex]:
    """Part of the way to equal spacing. Crowds get room, and keep their order across and down."""
    across, down = sorted(it.real for it in points), sorted(it.imag for it in points)
    ranks = [complex(bisect(across, it.real), bisect(down, it.imag)) for it in points]
    return [it + share * (even - it) for it, even in zip(points, _fitted(ranks, size), strict=True)]


def _deal(points: list[complex], width: float, size: complex) -> complex:
    """Into columns by their order across, then into rows by their order down. Returns the size."""
    rows = math.ceil(math.sqrt(len(points)))
    room = size - 2 * _MARGIN
    across, down = max(room.real / rows, width + _GAP), max(room.imag / rows, BOX_HEIGHT + _GAP)
    order = sorted(range(len(points)), key=lambda it: points[it].real)
    for column, start in enumerate(range(0, len(order), rows)):
        for row, it in enumerate(
            sorted(order[start : start + rows], key=lambda it: points[it].imag)
        ):
            points[it] = _MARGIN + complex((column + 0.5) * across, (row + 0.5) * down)
    return 2 * _MARGIN + rows * complex(across, down)


def _separate(points: list[complex], widths: list[float], size: complex) -> bool:
    """Whether no boxes are left overlapping."""
    cell, tall = max(widths, default=0) + _GAP, BOX_HEIGHT + _GAP
    for _ in range(200):
        grid, moved = defaultdict[tuple[float, float], list[int]](list), False
        for a, point in enumerate(points):
            column, row = point.real // cell, point.imag // tall
            cells = product((column - 1, column, column + 1), (row - 1, row, row + 1))
            for b in [it for key in cells for it in grid[key]]:
                apart = points[a] - points[b]
                across = (widths[a] + widths[b]) / 2 + _GAP - abs(apart.real)
                down = tall - abs(apart.imag)
                if across > 1 and down > 1:
                    sideways = across < down
                    push = (
                        math.copysign(across, apart.real)
                        if sideways
                        else 1j * math.copysign(down, apart.imag)
                    )
                    points[a] = _within(points[a] + 0.6 * push, widths[a], size)
                    points[b] = _within(points[b] - 0.6 * push, widths[b], size)
                    moved = True
            grid[column, row].append(a)
        if not moved:
            break
    return not any(  # in a crowd, the gap may be less than is wished
        abs((a - b).real) < (one + other) / 2 + 2 and abs((a - b).imag) < BOX_HEIGHT + 2
        for (a, one), (b, other) in combinations(zip(points, widths, strict=True), 2)
    )


def _within(point: complex, width: float, size: complex) -> complex:
    return complex(
        min(max(point.real, width / 2 + 2), size.real - width / 2 - 2),
        min(max(point.imag, BOX_HEIGHT), size.imag - BOX_HEIGHT),
    )
