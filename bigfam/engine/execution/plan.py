"""Estimate the memory that each stage needs, refuse a job that cannot fit, and choose sizes that do fit.

A job (one command) makes a `MemoryPlan` before its first pass (one read of all the genotypes). Amounts are in bytes,
and refer to this process, which --memory limits. On a cluster the tasks run elsewhere, and are counted as one local
thread. `runner.client` is that cluster's Dask client, or None.

    block    512 consecutive variants, the unit that a task reads
    span     the consecutive blocks that one task handles
    filters  the quality filters on samples and variants, such as --mind, --geno and --maf
    packing  decoding an input such as a VCF into packed calls, of 2 bits each
    labels   the IDs, positions and alleles of variants, and the IDs of samples
    tile     a square of the sample × sample matrix that one task computes
    slot     one thread that can run a task, in this process or on a worker
    k        the number of components
    GROUP    256 samples, the step in which the sizes of tiles are chosen
    LANES    16, the number of columns that the compiled loops multiply at a time

The exact solver stores the n × n Gram matrix of the n samples. The randomized solver instead runs block Lanczos, which
multiplies a set of `block_width(k)` columns in each pass; the passes of *refinement* then remove its rounding errors.
Such a set, or *Krylov block*, has k columns and a few more, rounded up to a multiple of `LANES`.

The byte counts are round upper estimates, chosen by judgement. `benchmarks/memory.py` checks them together: it gives
each command the amount that this module asks for, and fails if the peak is higher. docs/performance.md has the results.
"""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable
from typing import Self

from bigfam.engine.execution.graph import REDUCTION_WIDTH
from bigfam.engine.execution.resources import format_memory, resident_memory
from bigfam.engine.execution.runner import Runner
from bigfam.engine.linalg.solvers import MAX_REFINEMENT_PASSES, block_width
from bigfam.errors import BigfamError
from bigfam.io.byte_matrix import file_columns
from bigfam.kernels.layout import BLOCK, GROUP, LANES, round_up, row_bytes
from bigfam.kernels.missing import LISTED_PER_SAMPLE
from bigfam.utils.warning_codes import WarningCode

# The most samples for which --solver auto stores the Gram matrix, and for which LAPACK decomposes all of it. Chosen by
# judgement: the time of that grows with the cube of the samples.
EXACT_SAMPLES = 2000
# An input with more variants than this is taken for sequence or imputed data. Chosen by judgement: most arrays have
# fewer.
DENSE_VARIANTS = 1_000_000

# The bytes of packed calls, with their lists of missing calls, that a task multiplies at a time if it computes only XV
# or only XᵀU. A step of this size takes about 15 ms, and holds Python's global interpreter lock for about 0.1 ms.
BYTES_AT_ONCE = 24e6

# Every run: the compiler of the inner loops, libraries that are imported late, and memory that the allocator retains.
_FIXED_BYTES = 200e6
_BYTES_PER_THREAD = 4e6
# The arrays that a run keeps with one entry for each sample or variant.
_BYTES_PER_SAMPLE = 350
_BYTES_PER_VARIANT = 200
# A related pair at the peak of a run, what a pedigree that implies it adds to that, and what it keeps during the fit.
# With 900,000 pairs of half siblings and their pedigree, the peak was 800 bytes a pair.
_PEAK_BYTES_PER_PAIR = 700
_PEDIGREE_BYTES_PER_PAIR = 150
_KEPT_BYTES_PER_PAIR = 400
# The labels of one variant, while the input is being read.
_LABEL_BYTES_PER_VARIANT = 150
# One task that decodes part of an input: a fixed amount, and an amount for each sample.
_DECODING_BYTES = 40e6
_DECODING_BYTES_PER_SAMPLE = 150
# The most files that the decoding tasks keep open together: half of the usual limit for a process on Linux.
_MAX_OPEN_FILES = 512
# What packing leaves in memory, including the labels of a few hundred thousand variants.
_BYTES_LEFT_BY_PACKING = 150e6
# One sample in one block of packed calls: 2 bits for each call, and room to list the places of `LISTED_PER_SAMPLE`
# missing calls at 8 bytes each.
_PACKED_BLOCK_BYTES_PER_SAMPLE = BLOCK // 4 + 8 * LISTED_PER_SAMPLE
# One sample in one block of real values: four float64 copies.
_DENSE_BLOCK_BYTES_PER_SAMPLE = 4 * 8 * BLOCK
# The sums for one sample in a pass of the filters: eight float64 values.
_SUM_BYTES_PER_SAMPLE = 64
# The search for relatives with its smallest tiles: a fixed amount, and an amount for each task.
_KINSHIP_BYTES = 40e6
_KINSHIP_BYTES_PER_TASK = 12e6
# The work space in which one scoring task solves its k × k systems, per k²: three float64 arrays for 2,048 samples.
# Each sample has one system, for its least-squares scores on the variants at which it has calls.
_SCORING_SOLVE_BYTES = 2048 * 24
# One task on a tile of the Gram matrix: for each pair of samples, and for each sample along a side.
_GRAM_TILE_BYTES_PER_PAIR = 48
_GRAM_TILE_BYTES_PER_SAMPLE = 4 * BLOCK * 4
# The longest side of such a tile, in samples.
_MAX_GRAM_TILE_SIDE = 2048

# The peak memory of the exact solver, in n × n float64 matrices: if a method transforms the whole covariance, if LAPACK
# finds all eigenpairs, and if Lanczos finds the first k.
_COPIES_FOR_DENSE_TRANSFORM = 12
_COPIES_FOR_LAPACK = 7
_COPIES_FOR_LANCZOS = 1.6
# The capacity of the Lanczos basis, in sets of columns (one set for each pass). A larger basis needs fewer restarts.
_MIN_KRYLOV_BLOCKS = 4
_MAX_KRYLOV_BLOCKS = 12

# The fraction of the free memory that tiles may use together.
TILE_MEMORY_FRACTION = 0.7
# An error message asks for this multiple of the estimate, as resident memory differs a little between runs.
_SUGGESTED_MEMORY_FACTOR = 1.02


def importing_threads(runner: Runner, n_samples: int, extra: float) -> int:
    """Return how many tasks may decode input at once, or raise if not even one fits.

    `extra` is the bytes that each task needs on top of the `_DECODING_BYTES` estimates, as for a particular file
    format. The tasks get half of the free memory, and the other half is left for the labels that they return.
    """
    base_bytes = resident_memory() + _FIXED_BYTES
    task_bytes = _DECODING_BYTES + _DECODING_BYTES_PER_SAMPLE * n_samples + extra
    if base_bytes + (0 if runner.client else task_bytes) > runner.memory:
        suggestion = format_memory(_SUGGESTED_MEMORY_FACTOR * (base_bytes + task_bytes) + _BYTES_LEFT_BY_PACKING)
        raise BigfamError(
            f"Packing needs {suggestion} of memory for {n_samples:,} samples, and the limit is "
            f"{format_memory(runner.memory)}. Pass --memory {suggestion}, or more for the later stages."
        )
    n_fitting_tasks = (runner.memory - base_bytes) / 2 // task_bytes
    n_files = len(file_columns(row_bytes(n_samples)))  # that each task writes at once
    return int(max(min(n_fitting_tasks, runner.threads, _MAX_OPEN_FILES // n_files), 1))


def check_labels(runner: Runner, n_variants: int) -> None:
    """Raise if the variants read so far would exceed the memory limit.

    With at most a tenth of `DENSE_VARIANTS` they are not taken to be the cause, and the error is left to
    `MemoryPlan.require`, which names an amount.
    """
    bytes_needed = _FIXED_BYTES + (_LABEL_BYTES_PER_VARIANT + _BYTES_PER_VARIANT) * n_variants
    if n_variants > DENSE_VARIANTS / 10 and bytes_needed > runner.memory:
        raise BigfamError(
            f"More than {n_variants:,} variants pass the filters, too many for {format_memory(runner.memory)} of "
            "memory. Pass --max-variants 200000 or --extract, or raise --memory."
        )


def check_stated_pairs(runner: Runner, n_pairs: int, source_name: str) -> None:
    """Raise if the related pairs of a pedigree would exceed the memory limit. They are listed before there is a plan.

    If they take little memory they are not the cause, and the error is left to `MemoryPlan.require`.
    """
    pair_bytes = (_PEAK_BYTES_PER_PAIR + _PEDIGREE_BYTES_PER_PAIR) * n_pairs
    bytes_needed = resident_memory() + _FIXED_BYTES + pair_bytes
    if bytes_needed > runner.memory and pair_bytes > _FIXED_BYTES / 10:
        suggestion = format_memory(_SUGGESTED_MEMORY_FACTOR * bytes_needed + _BYTES_LEFT_BY_PACKING)
        raise BigfamError(
            f"{source_name} implies up to {n_pairs:,} related pairs, too many for {format_memory(runner.memory)} of "
            f"memory. Pass --memory {suggestion}."
        )


class MemoryPlan:
    """The memory estimates for one cohort. The methods named `..._bytes` give a stage's need on top of `base`.

    Parameters
    ----------
    dense : whether the input holds real values, such as whitened genotypes, and not packed calls.
    window : the variants in a window of LD pruning; 0 without pruning.
    before_packing : whether the input is still to be packed. Such a plan knows only a lower bound, so its error
        messages ask for extra memory.
    base : the `base` of an earlier plan of the same run. Measuring again would count that plan's arrays twice.

    Attributes
    ----------
    limit : the memory limit.
    base : what the run needs in every stage, including what was resident when the plan was made.
    slots : the tasks that can run at once anywhere. On a cluster it follows the workers that come and go.
    tasks : the tasks that run at once in this process.
    """

    def __init__(
        self,
        runner: Runner,
        n_samples: int,
        n_variants: int,
        dense: bool = False,
        window: int = 0,
        before_packing: bool = False,
        base: float | None = None,
    ) -> None:
        self.n_samples, self.n_variants = n_samples, n_variants
        self.limit, self._cluster_runner = runner.memory, runner if runner.client else None
        self.tasks = 1 if runner.client else runner.threads
        self._pruning_window = window
        self._packing_allowance = _BYTES_LEFT_BY_PACKING if before_packing else 0
        self._block_bytes_per_sample = _DENSE_BLOCK_BYTES_PER_SAMPLE if dense else _PACKED_BLOCK_BYTES_PER_SAMPLE
        cohort_bytes = _BYTES_PER_SAMPLE * n_samples + _BYTES_PER_VARIANT * n_variants + _BYTES_PER_THREAD * self.tasks
        self.base = base or resident_memory() + _FIXED_BYTES + cohort_bytes

    @property
    def slots(self) -> int:
        return self._cluster_runner.slots if self._cluster_runner else self.tasks

    @property
    def _n_partial_sums(self) -> float:
        """The results of a pass's tasks that wait to be summed: all but one input of a sum at each level of a tree."""
        n_levels = math.log(len(Runner.spans(self.n_variants, self.n_samples, self.slots)), REDUCTION_WIDTH)
        return (REDUCTION_WIDTH - 1) * n_levels + 2

    def with_tasks(self, tasks: int) -> Self:
        """Return the plan for another number of tasks at once in this process."""
        plan = copy.copy(self)
        plan.tasks, plan.base = tasks, self.base + _BYTES_PER_THREAD * (tasks - self.tasks)
        return plan

    @property
    def free_bytes(self) -> float:
        """The bytes that are available to a stage."""
        return self.limit - self.base

    def fits(self, amount: float) -> bool:
        """Return whether a stage that needs `amount` bytes stays within the limit."""
        return amount <= self.free_bytes

    def require(self, amount: float, stage_name: str, alternative: str = "", reading: bool = True) -> None:
        """Raise unless a stage of `amount` bytes fits and, with `reading`, the filters and kinship before it do too.

        The error names the limit that would be enough. `alternative` is appended to it, as in ", or use --method fw".
        """
        if reading:
            amount = max(amount, self.reading_bytes())
        if not self.fits(amount):
            suggestion = format_memory(_SUGGESTED_MEMORY_FACTOR * (self.base + amount) + self._packing_allowance)
            raise BigfamError(
                f"{stage_name} needs {suggestion} of memory for {self.n_samples:,} samples, and the limit is "
                f"{format_memory(self.limit)}. Pass --memory {suggestion}{alternative}."
            )

    def reading_bytes(self) -> float:
        """Return the need of the stages before the fit: the filters, LD pruning and the search for relatives."""
        block_bytes = 2 * self._block_bytes_per_sample * self.tasks  # each task has a block and its transpose
        filter_bytes_per_sample = block_bytes + _SUM_BYTES_PER_SAMPLE * (self.tasks + self._n_partial_sums)
        window_bytes = 3 * self._pruning_window / 8  # three bits for each call
        pruning_bytes_per_sample = self.tasks * (self._block_bytes_per_sample + window_bytes)
        bytes_per_sample = max(filter_bytes_per_sample, pruning_bytes_per_sample)
        return self.n_samples * bytes_per_sample + _KINSHIP_BYTES + _KINSHIP_BYTES_PER_TASK * self.tasks

    def scoring_bytes_per_sample(self, k: int) -> float:
        """Return what projection needs for each sample of a task: k scores, and the triangle of a k × k matrix."""
        sum_bytes = 8 * (block_width(k) + k * (k + 1) / 2 + LANES)
        return self.tasks * (self._block_bytes_per_sample + 2 * sum_bytes) + self._n_partial_sums * sum_bytes

    def scoring_bytes(self, k: int) -> float:
        """Return the least that projection needs: the scores, the loadings, and tasks of the fewest samples."""
        task_bytes = GROUP * self.scoring_bytes_per_sample(k) + self.tasks * _SCORING_SOLVE_BYTES * k * k
        return 16 * k * (self.n_samples + 2 * self.n_variants) + task_bytes

    def randomized_solver_bytes(self, k: int, krylov_blocks: int | None = None) -> float:
        """Return the need of the randomized solver, with `krylov_blocks` sets in its basis, and of earlier stages.

        By default the basis has the size that the method of that name gives it.
        """
        krylov_blocks = krylov_blocks or self.krylov_blocks(k, stored=False)
        column_bytes = 8 * block_width(k)  # one sample's entries in the columns of a pass, as float64
        n_column_sets = self.tasks + self._n_partial_sums + 3  # in tasks, waiting to be summed, and in the solver
        pass_bytes = self._block_bytes_per_sample * self.tasks + column_bytes * n_column_sets
        basis_bytes = krylov_blocks * column_bytes / 2  # the basis is float32
        # Refinement follows the solve, and keeps three float32 arrays of k columns for each of its passes.
        refinement_bytes = 3 * 4 * k * MAX_REFINEMENT_PASSES
        solver_bytes = self.n_samples * (pass_bytes + max(basis_bytes, refinement_bytes))
        solver_bytes += min(self.tasks * BYTES_AT_ONCE, self.n_samples * self.n_variants / 4)
        # Three float64 copies of the loadings, and one in float32 for each pass of refinement.
        loadings_bytes = (3 * 8 + 4 * MAX_REFINEMENT_PASSES) * k * self.n_variants
        return max(solver_bytes, self.reading_bytes()) + loadings_bytes

    def require_solver(self, k: int) -> None:
        """Raise unless the randomized solver fits, for k components."""
        self.require(self.randomized_solver_bytes(k), "The randomized solver")

    def krylov_blocks(self, k: int, stored: bool) -> int:
        """Return the most sets of columns that fit in the Lanczos basis, or the minimum if none does.

        `stored` says whether the Gram matrix is held in memory. The room is that beside a single thread, so that the
        results do not depend on the number of threads.
        """
        if stored:  # `exact_solver_bytes` has allowed for it
            return _MAX_KRYLOV_BLOCKS
        capacities, plan = range(_MAX_KRYLOV_BLOCKS, _MIN_KRYLOV_BLOCKS, -1), self.with_tasks(1)
        return next(
            (size for size in capacities if plan.fits(plan.randomized_solver_bytes(k, size))), _MIN_KRYLOV_BLOCKS
        )

    def stored_gram_bytes(self, copies: float) -> float:
        """Return the need of `copies` n × n float64 matrices, or that of computing the first if this is more."""
        smallest_tiles_bytes = self._tiles_bytes(GROUP, _GRAM_TILE_BYTES_PER_PAIR, _GRAM_TILE_BYTES_PER_SAMPLE)
        return max(8 * copies * self.n_samples**2, 8 * self.n_samples**2 + smallest_tiles_bytes)

    def exact_solver_bytes(self, k: int, dense: bool = False) -> float:
        """Return the need of the exact solver.

        `dense` is for a method that transforms the whole covariance, as covariance-preserving whitening (cpw) does. It
        is unrelated to the constructor's `dense`.
        """
        if dense:
            copies: float = _COPIES_FOR_DENSE_TRANSFORM
        else:
            copies = _COPIES_FOR_LAPACK if self.n_samples <= EXACT_SAMPLES else _COPIES_FOR_LANCZOS
        # Its Lanczos basis is float64, so it takes the room of twice as many float32 sets.
        return self.stored_gram_bytes(copies) + self.randomized_solver_bytes(k, 2 * _MAX_KRYLOV_BLOCKS)

    def _tiles_bytes(self, side: int, per_pair: float, per_sample: float) -> float:
        """Return the need of one tile in each running task, with a block of calls for its rows and for its columns."""
        return self.tasks * (per_pair * side**2 + (per_sample + 2 * self._block_bytes_per_sample) * side)

    def tile_side(
        self, n: int, largest: int, per_pair: float, per_sample: float, taken: float = 0, per_slot: float = 2
    ) -> int:
        """Return the side, in samples, of tiles that fit in memory and divide the pairs of n samples evenly.

        Parameters
        ----------
        largest : the longest side to consider.
        per_pair, per_sample : the bytes that a task needs for each pair in its tile, and for each sample along a side.
        taken : the bytes that the stage needs apart from its tiles.
        per_slot : the fewest tiles that each slot should get, so that all stay busy.
        """
        available_bytes = TILE_MEMORY_FRACTION * (self.free_bytes - taken)
        side = largest
        while side > GROUP and self._tiles_bytes(side, per_pair, per_sample) > available_bytes:
            side -= GROUP
        # A triangle with m tiles along its edge has about m²/2 tiles.
        tiles_along_edge = max(-(-n // side), math.ceil(math.sqrt(2 * per_slot * self.slots)))
        return round_up(-(-n // tiles_along_edge), GROUP)

    def gram_tile_side(self, n: int, stored: int) -> int:
        """Return the side of the tiles of an n × n Gram matrix, while a `stored` × `stored` one is in memory."""
        return self.tile_side(
            n, _MAX_GRAM_TILE_SIDE, _GRAM_TILE_BYTES_PER_PAIR, _GRAM_TILE_BYTES_PER_SAMPLE, taken=8 * stored**2
        )

    @property
    def max_pairs(self) -> int:
        """The most related pairs that a search may return."""
        return int(self.free_bytes / _PEAK_BYTES_PER_PAIR)

    def keep_pairs(self, n_pairs: int) -> None:
        """Count a run's related pairs as in use from now on, or raise. The allowance for a sample covers one pair."""
        if (n_extra := n_pairs - self.n_samples) > 0:
            self.require(_PEAK_BYTES_PER_PAIR * n_extra, f"A run with {n_pairs:,} related pairs", reading=False)
            self.base += _KEPT_BYTES_PER_PAIR * n_extra

    def check_pairs(self, n_pairs: int) -> None:
        """Raise if a search for relatives has found more pairs than fit."""
        if n_pairs > self.max_pairs:
            raise BigfamError(
                f"More than {n_pairs:,} pairs look related, too many for {format_memory(self.limit)} of memory. "
                "Raise --min-kinship, use more variants, or raise --memory."
            )


def limit_threads(runner: Runner, plan: MemoryPlan, check: Callable[[MemoryPlan], object]) -> None:
    """Lower the threads of the runner and of the plan to the most that fit in memory, with a warning.

    `check` raises an error if a job does not fit in a plan, and otherwise returns any choice that it made, such as the
    solver. Its error for one thread is passed on. More threads are used only if they lead to the same choice.
    """
    choice = check(plan.with_tasks(1))

    def is_too_many(tasks: int) -> bool:
        try:
            return check(plan.with_tasks(tasks)) != choice
        except BigfamError:
            return True

    if not is_too_many(plan.tasks):
        return
    tasks = bisect_left(range(1, plan.tasks), True, key=is_too_many)
    runner.monitor.warn(
        WarningCode.THREADS_LIMITED_BY_MEMORY,
        f"Only {tasks} of the {plan.tasks} threads fit in {format_memory(plan.limit)} of memory. Raise --memory to "
        "use them all.",
    )
    runner.threads = min(tasks, runner.threads)
    plan.tasks, plan.base = tasks, plan.with_tasks(tasks).base
