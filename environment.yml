# A current PETSc and SLEPc, with no root and no build. See docs/install.md.
name: psimpi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - pip
  - c-compiler  # for psimpi's one C kernel
  - libblas=*=*openblas
  - mpich
  - mpi4py>=3.1
  - petsc=*=*real*
  - petsc4py>=3.18
  - slepc4py>=3.18
  # What setup.cfg requires
  - h5py>=3.8
  - numpy>=1.26
  - openpyxl>=3.1
  - psutil>=5.9
  - pyamg>=5.3
  - pydantic>=2.5
  - ruamel.yaml>=0.18
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.64
  # Its extras `plots` and `test`
  - matplotlib-base>=3.6
  - hypothesis>=6.100
  - mpmath
  - pandas
  - pytest>=8
  - pytest-mpi
  - pytest-timeout
  - pytest-xdist
  - python-flint>=0.8
  - scikit-fem
  - xlsxwriter
