"""Warn of samples that have identical genotypes, unless the user's records say that they should.

Two such samples are *expected* duplicates if they have the same sample ID, if --known-duplicates lists both, or if the
pedigree allows them to be identical twins. Sample numbers here are positions among the *kept* samples, those that
--keep and --remove leave.
"""

from collections import defaultdict

import numpy as np

from bigfam.data.relationships import DUPLICATE
from bigfam.identity.pedigree_check import may_be_twins
from bigfam.options import Identity
from bigfam.utils.warning_codes import WarningCode
from bigfam.utils.words import first_few, plural
from bigfam.workflow.relate.find import Relatives
from bigfam.workflow.relate.pedigree_check import Pedigree
from bigfam.workflow.relate.results import listed_samples
from bigfam.workflow.select.selection import Source

# The numbers of sets of copies that the warning names, and of samples in each.
_MAX_SETS_NAMED = 5
_MAX_COPIES_NAMED = 3


def read_known_duplicates(source: Source, options: Identity, first_with_id: np.ndarray | None = None) -> np.ndarray:
    """Return a mask of the kept samples that --known-duplicates lists. `first_with_id` is as in `listed_samples`."""
    return listed_samples(source, options.known_duplicates, "duplicate", first_with_id)[source.kept]


def warn_of_unexpected_duplicates(relatives: Relatives, pedigree: Pedigree | None, is_known: np.ndarray) -> None:
    """Warn of the duplicates that are not expected. `is_known` is the result of `read_known_duplicates`."""
    selection, index = relatives.selection, relatives.pairs.index
    index = index[relatives.relationships == DUPLICATE]
    # Inbred sister lines can have the kinship of duplicates without being copies of one genome.
    index = selection.fitted[index[np.equal(*relatives.first_copy[index].T)]]
    samples = selection.samples
    is_expected = is_known[index].all(axis=1) | (samples.iid[index[:, 0]] == samples.iid[index[:, 1]])
    if pedigree:
        is_expected |= may_be_twins(index, np.full(len(index), DUPLICATE), pedigree.parentage)
    if is_expected.all():
        return
    # The copies of one genome are named together, so that a control on every plate does not fill the message.
    unexpected = np.unique(index[~is_expected])
    copies_by_genome = defaultdict(list)
    for sample, genome in zip(
        unexpected, relatives.first_copy[np.searchsorted(selection.fitted, unexpected)], strict=True
    ):
        copies_by_genome[genome].append(samples.names[sample])
    sets = [
        " = ".join(names[:_MAX_COPIES_NAMED]) + (f" = … ({len(names):,} samples)" if names[_MAX_COPIES_NAMED:] else "")
        for names in copies_by_genome.values()
    ]
    selection.session.monitor.warn(
        WarningCode.UNEXPECTED_DUPLICATES,
        f"Identical genotypes under different IDs, in {plural(len(sets), 'set')} of samples: "
        f"{first_few(sets, _MAX_SETS_NAMED)}. Usually one person was sampled twice, or samples were mixed up. Check "
        "them, and list replicates and identical twins in --known-duplicates.",
    )
