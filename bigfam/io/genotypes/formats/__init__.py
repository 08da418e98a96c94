"""The genotype file formats. Each has a function that opens a file as an input (see `decoding.inputs`).

- `detection`: recognises a file by its first bytes, and opens it. A new format is added to its table.
- `bed`, `pgen`: the formats of PLINK 1 and PLINK 2. `pgen_index` finds a pgen file's records.
- `bgen`: a BGEN file's header, samples and list of variants. `bgen_records` decodes the probabilities.
- `vcf`: opens a VCF or BCF, with `vcf_header`, `bgzf` (reading ranges of bytes) and `tabix` (.tbi and .csi indexes).
- `vcf_records`: the decoding loop for VCF and BCF. `vcf_text` and `bcf` parse the records of each, and `htslib` decodes
  those that bigfam's own code does not.
- `vcf_zarr`: opens a VCF Zarr store as a Dataset.
- `inflate`: decompresses a block of BGZF or BGEN.
- `index_files`: the checks that .tbi, .csi and .bgi indexes share.

The comments cite these specifications:

- VCF 4.5 (with BCF 2.2), SAM (for BGZF and the binning index), tabix and CSI: https://github.com/samtools/hts-specs
- BGEN: https://www.well.ox.ac.uk/~gav/bgen_format/spec/latest.html
- PGEN: https://github.com/chrchang/plink-ng/tree/master/pgen_spec
"""
