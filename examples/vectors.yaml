# ψ₂(0.01·𝒜₂)·b, without a dense matrix. From the root of the checkout:
#   python examples/make_vectors.py
#   mpiexec -n 2 python -m psimpi.run examples/vectors.yaml
matrix: {operator: A2, n: 10000, scale: 0.01}
function: psi
ell: 2
vectors: results/b.npy   # n entries, or n×k
tol: 1e-10
output: {directory: results/vectors}
