"""Multiply by the variants' Gram matrix, so that the eigensolver's vectors have a row for each variant.

A projection method (such as family average, fa) decomposes H = TᵀXᵀXT/p. The matrix H′ = XTTᵀXᵀ/p has the same nonzero
eigenvalues, and its eigenvectors are proportional to the loadings. If samples outnumber variants, the solver works with
H′. What the client (the process that runs bigfam) holds, orthogonalises, sends and saves in each pass then has p rows,
however large the cohort. The workers keep nothing between passes but their genotypes, so a lost worker costs only its
own tiles.

    X   the standardised genotypes, p variants × n samples. Any local ancestry is removed (`local_ancestry.py`)
    T   the method's sparse (n, columns) matrix, which selects samples or averages the members of each family
    U   columns with a row for each variant
    S   XᵀU, the samples' scores on U

`tiles.py` divides X into *tiles*, by *spans* of variants and *strips* of samples. A pass is one Dask graph:

1. Each tile computes its term of S, and the terms are summed within each strip.
2. TTᵀS is formed. For a singleton that only scales its row. The members of a family can lie in different strips, so
   one task collects their rows, and returns the families' averages to the strips.
3. Each tile multiplies its strip's rows of TTᵀS, and the terms are summed within each span.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np

from bigfam.engine.execution.checkpoints import Result, fingerprint
from bigfam.engine.execution.graph import Graph, Key
from bigfam.engine.matrix.gram import StreamedGram
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.engine.matrix.tiles import Tiles, to_float32
from bigfam.kernels.rounding import ColumnRanges
from bigfam.methods.base import selection_matrix

# The most samples that are multiplied although they are not in X, as a share of those that are. Selecting samples from
# each row of the file added a quarter to the time of a pass on a Zen 3.
_MAX_UNUSED_SHARE = 0.2


@dataclass(frozen=True)
class _Strip:
    """The part of TTᵀ for one strip of samples.

    Attributes
    ----------
    diagonal : (samples of the strip, 1) the diagonal of TTᵀ, with 0 for the members of families.
    members : the indices, within the strip, of the members of families.
    member_rows : their range among the members of all strips.
    """

    diagonal: np.ndarray
    members: np.ndarray
    member_rows: slice


# Rows of S or of TTᵀS for members of families, and ranges of the columns of TTᵀS, by which the kernels round them.
_MemberRows = tuple[np.ndarray, ColumnRanges]


def _first_half_and_whole(by_half: Result) -> Result:
    """Return a strip's term of S from the first half of the genome, and all of it, given both halves side by side."""
    first_half, second_half = np.hsplit(by_half[0], 2)
    return to_float32((first_half, first_half + second_half))


def _member_scores(scores: Result, strip: _Strip) -> _MemberRows:
    """Return the rows of a strip's S for the members of families, and the ranges of its other rows of TTᵀS."""
    return scores[0][strip.members].astype(np.float32), ColumnRanges.of(scores[0] * strip.diagonal)


def _average_families(by_strip: list[_MemberRows], averaging: Any) -> _MemberRows:
    """Return the rows of TTᵀS for all members of families, and the ranges of all of TTᵀS.

    `averaging` has the rows of T for those members.
    """
    averages = averaging @ (averaging.T @ np.concatenate([rows for rows, _ in by_strip]))
    member_ranges = ColumnRanges.of(averages, n_rows=0)  # the strips have counted these rows
    return averages.astype(np.float32), reduce(add, (ranges for _, ranges in by_strip), member_ranges)


def _operands(scores: Result, strip: _Strip, families: _MemberRows, *, int8: bool) -> Any:
    """Return a strip's rows of TTᵀS, rounded for the kernels."""
    averages, ranges = families
    columns = scores[0] * strip.diagonal
    columns[strip.members] = averages[strip.member_rows]
    return PackedMatrix.prepare(columns, int8, ranges)


@dataclass(frozen=True)
class VariantGram:
    """H′ as an operator. `gram` has X, which must be packed calls, and counts the passes. `transform` is T."""

    gram: StreamedGram
    transform: Any

    @cached_property
    def _as_read(self) -> tuple[PackedMatrix, np.ndarray]:
        """X as the tiles read it, and the position of each sample in that.

        If filters have dropped only a few of the file's samples, those are read too, and get zero rows in T.
        """
        matrix = self.gram.matrix
        assert isinstance(matrix, PackedMatrix)
        calls, positions = matrix.calls.with_samples_between()
        if calls.n_samples > (1 + _MAX_UNUSED_SHARE) * matrix.n_samples:
            return matrix, np.arange(matrix.n_samples)
        return replace(matrix, calls=calls), positions

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles(self.gram.runner, self._as_read[0], None, self.gram.cache_bytes, always_two_rounds=True)

    @cached_property
    def _parts_of_transform(self) -> list[Any]:
        """The families' rows of T, and then a `_Strip` for each strip, as inputs that stay on the workers."""
        (matrix, positions), graph = self._as_read, Graph()
        transform = selection_matrix(matrix.n_samples, positions) @ self.transform
        is_family_column = np.bincount(transform.indices, minlength=transform.shape[1]) > 1
        is_member = abs(transform) @ is_family_column > 0
        diagonal = np.where(is_member, 0, (transform * transform).sum(axis=1))
        keys, n_earlier_members = [graph.add_constant(transform[np.flatnonzero(is_member)][:, is_family_column])], 0
        for index, strip in enumerate(self._tiles.strips):
            members = np.flatnonzero(is_member[strip])
            part = _Strip(diagonal[strip, None], members, slice(n_earlier_members, n_earlier_members + len(members)))
            keys.append(graph.add_constant(part, slot=self._tiles.slot(0, index)))
            n_earlier_members += len(members)
        return self.gram.runner.persist(graph, keys)

    @cached_property
    def _fingerprint(self) -> str:
        """The hash of X and T, computed once, for the names under which passes are saved for a resumed run."""
        if not self.gram.runner.checkpoints:
            return ""
        transform = self.transform
        return fingerprint(
            self._tiles.fingerprint, self._as_read[1], transform.indptr, transform.indices, transform.data
        )

    def without_local_ancestry(self, columns: np.ndarray) -> np.ndarray:
        """Project any local ancestry out of U. The tiles multiply by X as it was read, so this is done around them."""
        return self.gram.local_ancestry.project(columns) if self.gram.local_ancestry else columns

    def _add_operands(self, graph: Graph, scores_by_strip: list[Key], int8: bool) -> list[Key]:
        """Add the tasks of step 2, and return the key of each strip's rows of TTᵀS."""
        averaging, *strips = self._parts_of_transform
        inputs = list(zip(scores_by_strip, strips, strict=True))
        member_scores = [graph.add_on_same_slot(_member_scores, *strip_inputs) for strip_inputs in inputs]
        families = graph.add(_average_families, member_scores, averaging)
        prepare = partial(_operands, int8=int8)
        return [graph.add_on_same_slot(prepare, *strip_inputs, families) for strip_inputs in inputs]

    def times(self, columns: np.ndarray, int8: bool) -> np.ndarray:
        """Return H′U in float32. `int8` rounds both factors to 8 bits: faster, with an error of a few percent."""
        tiles, runner = self._tiles, self.gram.runner
        columns = self.without_local_ancestry(np.ascontiguousarray(columns, dtype=np.float32))
        self.gram.passes += 1

        def compute() -> Result:
            graph = Graph()
            scores = [graph.add_reduction(terms) for terms in tiles.add_score_tasks(graph, columns, int8)]
            terms_by_span = tiles.add_times_tasks(graph, self._add_operands(graph, scores, int8))
            # Only complete sums are rounded, so that the result does not depend on the number of tiles.
            roots = [graph.add_reduction(terms, to_float32) for terms in terms_by_span]
            results = runner.run_pass(f"solver pass {self.gram.passes}", graph, roots, roots, tiles.spans)
            return (np.concatenate([result[0] for result in results]),)

        (product,) = runner.checkpointed(compute, self._fingerprint, _operands, columns, int8)
        product /= self.gram.n_variants
        return self.without_local_ancestry(product)

    def scores(self, columns: np.ndarray) -> Result:
        """Return the term of S from the first half of the genome, and S, at full precision.

        U = `columns` must be `without_local_ancestry` already.
        """
        tiles, runner = self._tiles, self.gram.runner
        self.gram.passes += 1

        def compute() -> Result:
            graph = Graph()
            terms_by_strip = tiles.add_score_tasks(graph, columns, False, self.gram.first_half)
            roots = [graph.add_reduction(terms, _first_half_and_whole) for terms in terms_by_strip]
            by_strip = runner.run_pass("scores", graph, terms_by_strip[-1], roots, tiles.spans)
            return tuple(np.concatenate(parts)[self._as_read[1]] for parts in zip(*by_strip, strict=True))

        return runner.checkpointed(compute, self._fingerprint, _first_half_and_whole, columns, self.gram.first_half)
