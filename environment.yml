# DOLFINx as its makers build it, and what this package needs beside it.
name: dolfinx-nonlocal
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - numba=0.68  # others take several times as long to compile the kernels
  - libblas=*=*openblas  # conda may otherwise choose a BLAS that is several times slower
  - h5py
  - matplotlib-base
  - meshio
  - pip
  - psutil
  - python-gmsh
  - pyvista
  - scipy
  - shapely
  - threadpoolctl
  - tqdm
