"""Relatives that the input states: parents, or a family label for each sample."""

import numpy as np
from scipy import sparse

from bigfam.cohort import Samples, encode
from bigfam.errors import BigfamError
from bigfam.pairs import Pairs
from bigfam.relatives.families import pairs_within

_NOBODY = {"", "0", ".", "NA", "-9"}
_GENERATIONS = 6
MAX_PAIRS = 20_000_000


def _parent_matrix(samples: Samples) -> sparse.csr_array:
    """Return P, with ½ from each person to each parent. Parents who were not genotyped follow the samples."""
    # As in plink, a parent has the child's family ID, unless those only repeat the sample IDs.
    fids = ["0"] * len(samples) if (samples.fid_or_iid == samples.iid).all() else samples.fid_or_iid.tolist()
    people = {key: index for index, key in enumerate(zip(fids, samples.iid, strict=True))}
    children, parents = [], []
    for column in (samples.father, samples.mother):
        for child, name in enumerate(() if column is None else column):
            if name not in _NOBODY:
                children.append(child)
                parents.append(people.setdefault((fids[child], name), len(people)))
    size = len(people)
    return sparse.csr_array((np.full(len(children), 0.5), (children, parents)), shape=(size, size))


def pedigree_pairs(samples: Samples, origin: str, threshold: float, most: int = MAX_PAIRS) -> Pairs:
    """Return the kinship that the parents' columns imply, over six generations and ignoring inbreeding.

    It is ½·LDLᵀ, where L = I + P + P² + … and D is the variance that a person does not inherit.
    """
    parents = _parent_matrix(samples)
    step = shares = sparse.eye_array(parents.shape[0], format="csr")[: len(samples)]
    for _ in range(_GENERATIONS):
        step = step @ parents
        if step.diagonal().any():
            name = samples.name(int(np.argmax(step.diagonal())))
            raise BigfamError(f"{origin}: sample {name!r} is its own ancestor. Correct the parents' columns.")
        shares = shares + step
    descendants = np.bincount(shares.indices).astype(float)
    if descendants @ descendants / 2 > most + len(samples):
        raise BigfamError(f"{origin}: the pedigree implies over {most:,} related pairs. Use --relatives king.")
    own = sparse.diags_array(1 - parents.sum(axis=1) / 2)
    kinship = sparse.tril(shares @ own @ shares.T / 2, -1, format="coo")
    keep = kinship.data >= threshold
    return Pairs.of(np.column_stack([kinship.row, kinship.col])[keep], kinship=kinship.data[keep])


def label_pairs(labels: np.ndarray, origin: str, max_size: int) -> Pairs:
    """Return every pair that shares a label. Blank, 0 and NA are no family."""
    codes, names = encode(labels)
    sizes = np.bincount(codes) * ~np.isin(names, list(_NOBODY))
    if sizes.max() > max_size:
        raise BigfamError(
            f"{origin}: {sizes.max():,} samples have the family ID {names[sizes.argmax()]!r}, more than "
            f"--max-family-size {max_size}, and IDs alone cannot tell how to split them. If the ID names a "
            "population or a batch, use --relatives king; if a family, raise the limit."
        )
    return Pairs.of(pairs_within(np.where(sizes[codes] > 1, codes + 1, 0)))
