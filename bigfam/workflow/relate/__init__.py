"""The second stage of a run: find the related pairs, and check the samples' identity.

- `find.py`: combines the pairs from every source that --relatives names into `Relatives`. Start here.
- `kinship.py`: runs the two kinship estimators on the selected genotypes: KING-robust, and adjusted kinship, which is
  PC-Relate checked against KING-robust and IBD segments.
- `user_ancestry.py`: reads the components and unrelated samples that a user may give PC-Relate (--scores, --training).
- `identity.py`: checks stated sex and parents against the genotypes, with `sex_check.py` and `pedigree_check.py`.
- `inferred_pedigree.py`: finds the parents that the genotypes establish.
- `results.py`: turns `Relatives` into arrays by sample and by pair, an unrelated set and a sparse relationship matrix.
- `files.py`: the output files about relatives.
"""
