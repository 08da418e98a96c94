"""Who is related: KING, adjusted kinship and its searches, pedigrees, families, unrelated sets and checks."""
