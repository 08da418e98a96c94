"""sgkit.pca on a bed file, for peers.py, which runs it with the interpreter named `sgkit-python` on PATH."""

import sys

import numpy as np
import sgkit
from sgkit.io.plink import read_plink

ds = read_plink(path=sys.argv[1], bim_sep="\t", fam_sep="\t", chunks=(2000, -1, -1))
copies = ds["call_genotype"].sum("ploidy", dtype=np.int8)
copies = copies.where(copies >= 0).astype(np.float32)
# sgkit.pca refuses missing calls, and reads its input once for each product unless that is in memory.
ds["call_alternate_allele_count"] = copies.fillna(copies.mean("samples")).persist()
result = sgkit.pca(ds, n_components=10, algorithm="randomized", n_iter=4, check_missing=False, merge=False)
np.savetxt(sys.argv[2], result["sample_pca_projection"].values)
