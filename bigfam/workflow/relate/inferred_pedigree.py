"""Infer the parents of a run's samples from their genotypes, by the rules in `identity/inferred_parents.py`.

Sample numbers here are positions among the *kept* samples, those that --keep and --remove leave. Kinship exists only
among the *fitted* samples, those that also pass --mind.
"""

from functools import partial

import numpy as np

from bigfam.data.arrays import Arrays, samples_from
from bigfam.data.cohort import UNSTATED
from bigfam.data.model import Model
from bigfam.data.pairs import Pairs
from bigfam.data.relationships import PARENT
from bigfam.identity.inferred_parents import infer_parents
from bigfam.identity.mendel import count_mendel_errors
from bigfam.identity.sex import stated_sex
from bigfam.relatives.families.graph import connected_groups
from bigfam.relatives.search.thinning import evenly_spaced
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.pedigree_check import Pedigree
from bigfam.workflow.select.genotypes import SelectedCalls

# The most variants at which trios are tested. About 3% of an array's are informative, which is then ample.
_MAX_VARIANTS = 16_384
# The fewest chromosomes from which parents are inferred. On a few, siblings can share one haplotype throughout, as a
# parent and child do. Chosen by judgement. A single chromosome may stand for a whole genome, but that cannot be known.
_MIN_CHROMOSOMES = 10


def inferred_parent_arrays(relatives: Relatives, pedigree: Pedigree | None, inferred_sex: np.ndarray) -> Arrays:
    """Return the IDs of each kept sample's established father and mother, or "0". Empty if no sample has one.

    The pairs of a sample that may be contaminated are not used, as it can seem to be the parent of a stranger.
    """
    selection, kinship = relatives.selection, relatives.estimated
    if kinship is None or not isinstance(selection, SelectedCalls):
        return {}
    pairs = kinship.pairs.take(~relatives.checks.suspect[kinship.pairs.index].any(axis=1))
    relationships = relatives.relationships[relatives.pairs.find(pairs.index)]
    samples, rows = selection.samples, selection.unpruned_rows
    rows = rows[evenly_spaced(len(rows), _MAX_VARIANTS)]
    n_chromosomes = len(set(selection.reading.cohort.variants.contig[rows].tolist()))
    if not (relationships == PARENT).any() or n_chromosomes < _MIN_CHROMOSOMES:
        return {}
    calls = selection.calls_of_kept(rows, np.arange(len(samples)))
    parents = infer_parents(
        pairs.renumbered(selection.fitted),
        relationships,
        np.where(inferred_sex == UNSTATED, stated_sex(samples), inferred_sex),
        pedigree.parentage.genotyped_parents if pedigree else np.full((len(samples), 2), -1),
        partial(count_mendel_errors, selection.session.runner, calls),
    )
    # A .fam names a parent by IID alone. If IIDs repeat, that is clear only within the child's family.
    if not samples.has_unique_iids:
        parents[samples.fid_or_iid[parents] != samples.fid_or_iid[:, None]] = -1
    if not (parents >= 0).any():
        return {}
    father, mother = np.append(samples.iid, "0")[parents].T
    return {
        "sample_inferred_paternal_id": (("samples",), father),
        "sample_inferred_maternal_id": (("samples",), mother),
    }


def inferred_family_ids(model: Model) -> np.ndarray:
    """Return FIDs under which plink finds a result's inferred parents: that of the first of all who are linked."""
    samples = samples_from(model.arrays)
    if not samples.has_unique_iids:  # every parent is then in the child's family already
        return samples.fid_or_iid
    links = [
        (child, samples.find(None, parent_id, ""))
        for name in ("sample_inferred_paternal_id", "sample_inferred_maternal_id")
        for child, parent_id in enumerate(model[name].tolist())
        if parent_id != "0"
    ]
    group = connected_groups(Pairs.of(links), len(samples))
    return samples.fid_or_iid[np.unique(group, return_index=True)[1][group]]
