"""The realistic model: coalescent haplotypes, handed down a genetic map through pedigrees, then miscalled."""
