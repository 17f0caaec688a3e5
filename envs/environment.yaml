# Generated from pyproject.toml by `make generated`. From the checkout:
#   conda env create -f envs/environment.yaml && conda activate gluflow && pip install .
name: gluflow
channels: [conda-forge, bioconda, nodefaults]
dependencies:
  - python>=3.11
  - pip
  - dask-core>=2025.1
  - h5py>=3.12
  - imagecodecs>=2025.3
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - numba>=0.62
  - numpy>=2.2
  - openpyxl>=3.1
  - pandas>=2.2
  - pillow>=11
  - plotly>=6
  - pydantic>=2.10
  - python-calamine>=0.4
  - pyyaml>=6
  - rich>=13
  - roifile>=2025.2
  - scikit-image>=0.25
  - scipy>=1.15
  - snakemake-minimal>=9.27,<9.28
  - snakemake-executor-plugin-slurm>=2.8,<2.9
  - threadpoolctl>=3.5
  - tifffile>=2026.3.3
  - typer>=0.16
  - xarray>=2025.1
  - xlsxwriter>=3.2
  - zarr>=3.1.5
