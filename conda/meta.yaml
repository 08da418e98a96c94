{% set version = "0.2.0" %}

package:
  name: bigfam
  version: {{ version }}

source:
  path: ..

build:
  number: 0
  noarch: python
  script: {{ PYTHON }} -m pip install . --no-deps --no-build-isolation --no-cache-dir -vv
  entry_points:
    - bigfam = bigfam.cli.main:script
  run_exports:
    - {{ pin_subpackage("bigfam", max_pin="x.x") }}

requirements:
  host:
    - python >=3.11
    - hatchling >=1.27
    - pip
  run:
    - python >=3.11
    - click >=8.2
    - cyvcf2 >=0.31.1
    - dask-core >=2024.8
    - distributed >=2024.8
    - fsspec >=2024.6
    - jinja2 >=3.1
    - llvmlite >=0.44
    - matplotlib-base >=3.8.4
    - numba >=0.61
    - numcodecs >=0.13
    - numpy >=2.0
    - pandas >=2.2.2
    - pgenlib >=0.91
    - psutil >=5.9
    - python-isal >=1.7  # in place of the Python package deflate, which conda lacks
    - rich >=13
    - scikit-learn >=1.5
    - scipy >=1.13
    - threadpoolctl >=3.5
    - xarray >=2025.1.2
    - zarr >=2.18.7,!=3.0.*
    - zstandard >=0.22

test:
  imports:
    - bigfam
  commands:
    - bigfam --version
    - bigfam demo | grep "stand above the noise"

about:
  license: MIT
  license_family: MIT
  license_file:
    - LICENSE
    - bigfam/panels/NOTICE
  summary: Genetic ancestry scores for cohorts that mix families and unrelated people
  description: |
    bigfam finds the relatives in a cohort, computes principal components that families do not distort, says which
    of them to use as covariates, and checks the pedigree and each sample's sex.

extra:
  identifiers:
    - doi:10.1111/biom.12708
