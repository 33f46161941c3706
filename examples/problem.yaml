# The source p with which u′ = 𝒜₂u + p leads from u0 to uT. From the root of the checkout:
#   python examples/make_vectors.py
#   mpiexec -n 2 python -m psimpi.run examples/problem.yaml
matrix: {operator: A2, n: 10000}
problem:
  kind: constant_source   # or linear_source; from_average takes f instead of u0 and uT
  T: 0.01
  u0: results/u0.npy
  uT: results/uT.npy
output: {directory: results/problem}
