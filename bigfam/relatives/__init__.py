"""Who is related: KING, the correlation screen, pedigrees, families and unrelated sets."""
