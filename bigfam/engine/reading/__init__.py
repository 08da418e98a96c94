"""Turn a command's genotype inputs into packed calls (2 bits each) for the samples and variants that it needs.

The file formats themselves are in `bigfam.io.genotypes`. This package decides what to decode, and runs the tasks.

inputs      interprets the paths or the xarray Dataset that the user gave, and recognises the format of each
reader      opens the inputs, and reads the requested samples and variants from all of them as one cohort
single_samples   merges files of one sample each into one cohort
importing   decodes a file that cannot be read in place, such as a VCF, into a *packed copy*: a folder of packed calls
copies      stores packed copies in --work-dir or in a temporary folder, and decides when an existing one can be reused
"""
