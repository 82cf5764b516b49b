"""A signal-flow graph in which a block that was typed several times stands only once.

It is the tree decomposition that is used to build LFTs: a block that begins several paths from one
signal, or ends several paths into one, is drawn out of them all. Scalar blocks commute.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .arithmetic import blocks_in
from .formula import Formula, factors_of, gains, is_by_entries, is_zero, rows_of


class Path(NamedTuple):
    """``target += gain * factors[0] * factors[1] * ... * source``. Signals are numbered."""

    source: int
    target: int
    gain: float
    factors: tuple[Formula, ...]

    def ends(self, at_source: bool) -> tuple[Formula, ...]:
        """The factors that could come first, or last."""
        if all(each.is_scalar for each in self.factors):
            return self.factors
        return self.factors[-1:] if at_source else self.factors[:1]

    def without(self, block: Formula, at_source: bool) -> Path:
        places = [k for k, each in enumerate(self.factors) if each.identity == block.identity]
        place = places[-1] if at_source else places[0]
        return self._replace(factors=self.factors[:place] + self.factors[place + 1 :])


class Graph:
    """`sizes` has the length of each signal. No path leads back to where it came from."""

    def __init__(self) -> None:
        self.sizes: list[int] = []
        self.paths: list[Path] = []

    def signal(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def add(self, source: int, target: int, formula: Formula, gain: float = 1.0) -> None:
        if not is_zero(formula):
            own, factors = factors_of(formula)
            self.paths.append(Path(source, target, gain * own, tuple(factors)))

    def _groups(self) -> Iterator[tuple[bool, Formula, list[int]]]:
        """Each block that begins, or ends, several paths of one signal; and those paths."""
        for at_source in (True, False):
            places: dict[tuple[int, bytes], dict[int, Formula]] = defaultdict(dict)
            for k, path in enumerate(self.paths):
                for block in path.ends(at_source):
                    places[path.source if at_source else path.target, block.identity][k] = block
            for group in places.values():
                if len(group) > 1:
                    yield at_source, next(iter(group.values())), list(group)

    def _draw_out(self, at_source: bool, group: list[int]) -> None:
        """Give all that some paths have in common a path of its own."""
        paths = [self.paths[k] for k in group]
        common = list[Formula]()
        while True:
            others = [{each.identity for each in path.ends(at_source)} for path in paths[1:]]
            candidates = paths[0].ends(at_source)[:: -1 if at_source else 1]
            block = next((x for x in candidates if all(x.identity in y for y in others)), None)
            if block is None:
                break
            paths = [path.without(block, at_source) for path in paths]
            common.append(block)
        if at_source:
            new = self.signal(common[-1].shape[0])
            self.paths.append(Path(paths[0].source, new, 1.0, tuple(common[::-1])))
        else:
            new = self.signal(common[-1].shape[1])
            self.paths.append(Path(new, paths[0].target, 1.0, tuple(common)))
        for k, path in zip(group, paths, strict=True):
            self.paths[k] = path._replace(source=new) if at_source else path._replace(target=new)

    def _open_a_sum(self) -> bool:
        """Give a path to each term of a sum, or entry of a matrix, that shares a block."""
        inside = [
            {x.identity for each in path.factors for x in blocks_in(each) if x.has_states}
            for path in self.paths
        ]
        counts = Counter(identity for each in inside for identity in each)
        sums = [
            (factor.op == "sum", factor.depth, -k, place)
            for k, path in enumerate(self.paths)
            for place, factor in enumerate(path.factors)
            if (factor.op == "sum" or (is_by_entries(factor) and counts[factor.identity] == 1))
            and any(counts[x.identity] > 1 for term in factor.args for x in blocks_in(term))
        ]
        if not sums:
            return False
        *_, k, place = max(sums)
        source, target, gain, factors = self.paths.pop(-k)
        after, before = factors[:place], factors[place + 1 :]
        if all(each.is_scalar for each in factors):
            after = after + before
            before = ()
        if after:
            self.paths.append(Path(new := self.signal(factors[place].shape[0]), target, 1.0, after))
            target = new
        if before:
            self.paths.append(Path(source, new := self.signal(before[0].shape[0]), 1.0, before))
            source = new
        if factors[place].op == "sum":
            for term in factors[place].args:
                self.add(source, target, term, gain)
            return True
        inputs, outputs = self._channels(source, True), self._channels(target, False)
        for output, row in zip(outputs, rows_of(factors[place]), strict=True):
            for each, entry in zip(inputs, row, strict=True):
                self.add(each, output, entry, gain)
        return True

    def _channels(self, signal: int, is_source: bool) -> list[int]:
        """A scalar signal for each entry of this one, which they read or add to."""
        if self.sizes[signal] == 1:
            return [signal]
        channels = [self.signal(1) for _ in range(self.sizes[signal])]
        for channel, row in zip(channels, np.eye(len(channels)), strict=True):
            if is_source:
                self.add(signal, channel, gains(row[None]))
            else:
                self.add(channel, signal, gains(row[:, None]))
        return channels

    def share(self) -> None:
        """Draw out common blocks, those with states first, until none is left."""
        while True:
            groups = [
                ((block.has_states, len(group), at_source), group)
                for at_source, block, group in self._groups()
            ]
            best = max(groups, key=lambda each: each[0], default=None)
            if best is not None and best[0][0]:
                self._draw_out(best[0][2], best[1])
            elif not self._open_a_sum():
                if best is None:
                    return
                self._draw_out(best[0][2], best[1])

    def in_order(self) -> list[Path]:
        """The paths, each after all that lead to its source."""
        done: list[Path] = []
        waiting = self.paths
        while waiting:
            targets = {path.target for path in waiting}
            done += [path for path in waiting if path.source not in targets]
            waiting = [path for path in waiting if path.source in targets]
        return done
