"""Run the segment search's kernel over windows and samples, and count the windows in which each pair matches.

A pair *matches* in a window of the genome if it has no opposite homozygotes there, or nearly none (`windows.py`). A
*design* says which windows are tested, and in how many a *candidate* pair must match. All pairs are tested in the
windows of its first *stage*, and in the second only those that have matched. A *key* is one integer for a pair: its
larger sample index × 2³² + the smaller. A *tile* is a rectangle of the samples × samples matrix.

The kernel (`bigfam.kernels.segments`) is the more efficient the more samples it has at once. So the work is divided by
window where possible: a task reads a few windows for all the samples and returns its matches, which the client counts.
With sparse variants, matches by chance are too many for that. The work is then divided by tile, and a task searches
every window and returns only its candidates. Both ways give the same candidates.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bigfam.engine.execution.checkpoints import Result
from bigfam.engine.execution.plan import TILE_MEMORY_FRACTION, MemoryPlan
from bigfam.engine.execution.runner import Runner, strips, triangle
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.kernels import segments as kernel
from bigfam.kernels.layout import GROUP, round_up
from bigfam.relatives.search.screen import Tile
from bigfam.relatives.search.windows import Design, arrange_window

# The most matches that the client counts, for each sample. Chosen by judgement: sorting so many takes 1 µs a sample.
# Relatives alone give about 5 in a biobank.
MAX_MATCHES_PER_SAMPLE = 100
# The most matches that one task holds, and the most samples. Chosen by judgement, to keep a task within 500 MB, as the
# memory of a cluster's workers is not known.
_MAX_TASK_MATCHES = 2**23
_MAX_TASK_SAMPLES = 2**20
# What a task needs for each of its samples: 512 calls as read and again by sample, and the kernel's lists.
_BYTES_PER_SAMPLE = 320
# A key, and its copies while it is collected and counted.
_BYTES_PER_MATCH = 48
# Tasks for each thread in a long stage. Chosen by judgement: more balance the load better, and cost more in scheduling.
_TASKS_PER_SLOT = 4


class TooManyMatchesError(Exception):
    """A search has exceeded its limit on matches or on candidates."""


def pairs_of_keys(keys: np.ndarray) -> np.ndarray:
    """Return the (pairs, 2) sample indexes of some keys, the larger first."""
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def _count_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys in order, and how often each occurs. Unlike `np.unique`, this sorts `keys` in place."""
    keys.sort()
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.diff(starts, append=len(keys))


class Matched(NamedTuple):
    """The keys of the candidates, and of the pairs that matched in the first stage but are not candidates."""

    candidates: np.ndarray
    others: np.ndarray


def _search_in_stages(design: Design, find_matches: Callable[[range, np.ndarray | None], np.ndarray]) -> Matched:
    """Test all pairs in the windows of the first stage, and the pairs that this leaves in doubt in the other windows.

    `find_matches(window_numbers, keys)` returns the keys of the matches, among `keys` or, given None, among all pairs.
    """
    keys, counts = _count_keys(find_matches(range(design.n_first_stage), None))
    in_doubt = keys[counts < design.required_matches]
    if len(in_doubt) and design.n_windows > design.n_first_stage:
        more_keys, more_counts = _count_keys(find_matches(range(design.n_first_stage, design.n_windows), in_doubt))
        counts[np.searchsorted(keys, more_keys)] += more_counts
    return Matched(keys[counts >= design.required_matches], keys[counts < design.required_matches])


@dataclass(frozen=True)
class MatchSearch:
    """A search by `design` among the samples of `matrix` that the mask `is_searched` marks."""

    matrix: PackedMatrix
    design: Design
    is_searched: np.ndarray

    def tile_matches(
        self, tile: Tile, limit: int, window_numbers: Sequence[int], among: np.ndarray | None
    ) -> np.ndarray:
        """Return the keys of a tile's pairs, once for each window in which they match. More than `limit` raise.

        If `among` is given, only the pairs with those keys are tested.
        """
        if among is not None:
            rows, columns = tile
            among = among[slice(*np.searchsorted(among, [rows.start << 32, rows.stop << 32]))]
            among = among[(among & 0xFFFFFFFF >= columns.start) & (among & 0xFFFFFFFF < columns.stop)]
        arranged = [arrange_window(self.design.variants[number], self.matrix.mean) for number in window_numbers]
        calls = self.matrix.calls.variants(np.concatenate([variants for variants, _ in arranged]))
        ranges = tile[:1] if tile[0] == tile[1] else tile
        sides = [kernel.WindowSamples(self.is_searched[samples], samples.start) for samples in ranges]
        readers = [calls.samples(samples).blocks() for samples in ranges]
        keys_by_window, max_opposite = [], self.design.max_opposite
        for _, window in arranged:
            for side, reader in zip(sides, readers, strict=True):
                side.load(next(reader)[1], window)
            if among is None:
                keys = kernel.find_matches(sides, window, max_opposite, limit)
            else:
                keys = kernel.keep_matches(sides, window, max_opposite, among)
            if keys is None or len(keys) > limit:
                raise TooManyMatchesError
            keys_by_window.append(keys)
            limit -= len(keys)
        return np.concatenate(keys_by_window)

    def by_window(
        self, runner: Runner, label: str, tiles: list[Tile], task_limit: int, limit: int, is_long: bool = False
    ) -> Matched:
        """Search `tiles` in tasks of a few windows. Raise if a task's matches, or a stage's, exceed their limit.

        The first stage of a search that `is_long` has several tasks for each thread, each with a checkpoint. Any other
        stage is short, and has one task for each thread and one checkpoint in all.
        """

        def find_matches(window_numbers: range, among: np.ndarray | None) -> np.ndarray:
            is_long_stage = is_long and among is None
            n_tasks = runner.slots * (_TASKS_PER_SLOT if is_long_stage else 1)
            n_parts = min(math.ceil(n_tasks / len(tiles)), len(window_numbers))
            tasks = [(tile, tuple(window_numbers[first::n_parts])) for tile in tiles for first in range(n_parts)]
            shared = (self, task_limit, among)
            if is_long_stage:
                return _collect_keys(runner, label, _window_matches, tasks, shared, limit)
            collect = partial(_collect_keys, replace(runner, checkpoints=None), label, _window_matches)
            return runner.checkpointed(lambda: (collect(tasks, shared, limit),), _window_matches, tasks, shared)[0]

        return _search_in_stages(self.design, find_matches)

    def candidates(self, runner: Runner, plan: MemoryPlan, first_new: int, match_rate: float, limit: int) -> np.ndarray:
        """Return the (pairs, 2) candidates with a sample from `first_new` on. More than `limit` raise.

        `match_rate` is the expected number of matches of a pair in the first stage. It affects only the speed.
        """
        n_samples, label = self.matrix.n_samples, "segment search"
        # The tasks' samples get up to three quarters of the memory. The client's matches and the tasks' share the rest.
        available_bytes = TILE_MEMORY_FRACTION * plan.free_bytes
        task_samples = min(0.75 * available_bytes / plan.tasks / _BYTES_PER_SAMPLE, _MAX_TASK_SAMPLES)
        sample_bytes = plan.tasks * _BYTES_PER_SAMPLE * min(task_samples, n_samples)
        n_matches = (available_bytes - sample_bytes) / 2 / _BYTES_PER_MATCH
        client_matches = int(min(MAX_MATCHES_PER_SAMPLE * n_samples, n_matches))
        # A resumed run finds a task's saved result by the task's arguments. Rounding to a power of two keeps small
        # differences in free memory from changing them.
        task_matches = 2 ** int(math.log2(np.clip(n_matches / plan.tasks, 2**16, _MAX_TASK_MATCHES)))

        def tiles(n_strips: float) -> list[Tile]:
            """Cut the samples into at least `n_strips` strips that fit in memory. Most tiles hold two strips."""
            if n_strips > 1 or n_samples > task_samples:
                n_strips = max(n_strips, 2 * n_samples / max(task_samples, GROUP))
            return triangle(n_samples, round_up(math.ceil(n_samples / math.ceil(n_strips)), GROUP), first_new)

        keys = None
        expected_matches = match_rate * (n_samples**2 - first_new**2) / 2
        if expected_matches <= client_matches:
            with suppress(TooManyMatchesError):
                # Two strips double the time spent on reading and arranging calls, which pays only if most slots idle.
                few_tiles = tiles(math.sqrt(plan.slots / self.design.n_first_stage / 2))
                keys = self.by_window(runner, label, few_tiles, task_matches, client_matches, is_long=True).candidates
        if keys is None:
            # A triangle of m strips has about m²/2 tiles. Each is planned to reach half of a task's limit.
            many_tiles = tiles(math.sqrt(2 * max(2 * expected_matches / task_matches, plan.slots)))
            keys = _collect_keys(runner, label, _tile_candidates, many_tiles, (self, task_matches, limit), limit)
        if len(keys) > limit:
            raise TooManyMatchesError
        return pairs_of_keys(keys)


def _window_matches(
    task: tuple[Tile, Sequence[int]], search: MatchSearch, limit: int, among: np.ndarray | None
) -> Result:
    """Return the keys of the matches in a tile and some windows, or an empty tuple if they exceed `limit`."""
    try:
        return (search.tile_matches(task[0], limit, task[1], among),)
    except TooManyMatchesError:
        return ()


def _quarters(tile: Tile) -> list[Tile]:
    """Halve both sides of a tile, and return the parts that are not above the diagonal."""
    row_parts, column_parts = (
        strips(side.start, side.stop, round_up(math.ceil((side.stop - side.start) / 2), 4)) for side in tile
    )
    return [(rows, columns) for rows in row_parts for columns in column_parts if rows.start >= columns.start]


def _tile_candidates(tile: Tile, search: MatchSearch, max_matches: int, max_candidates: int) -> Result:
    """Return the keys of a tile's candidates, or an empty tuple if too many. A tile of too many matches is divided."""
    tiles, candidates, n_candidates = [tile], [], 0
    while tiles and n_candidates <= max_candidates:
        tile = tiles.pop()
        try:
            candidates.append(
                _search_in_stages(search.design, partial(search.tile_matches, tile, max_matches)).candidates
            )
            n_candidates += len(candidates[-1])
        except TooManyMatchesError:
            tiles += _quarters(tile)
    return () if n_candidates > max_candidates else (np.concatenate(candidates),)


def _collect_keys(
    runner: Runner, label: str, function: Callable[..., Result], tasks: list, shared: tuple, max_keys: int
) -> np.ndarray:
    """Run tasks that return keys, and concatenate those. Raise if a task gives up, or beyond `max_keys`."""
    keys_by_task, n_keys = [], 0

    def collect(_: object, result: Result) -> None:
        nonlocal n_keys
        n_keys += len(result[0]) if result else max_keys + 1
        if n_keys > max_keys:
            raise TooManyMatchesError
        keys_by_task.append(result[0])

    runner.for_each(label, function, tasks, shared, collect, "tasks")
    return np.concatenate(keys_by_task)
