# ψ₂ of the paper's first operator:   mpiexec -n 2 python -m psimpi.run config.yaml
# Any key can be replaced on the command line, as in  matrix.n=256 method=paper.
# docs/config.md lists them all.

matrix:
  operator: A1          # A1 or A2; or instead  file: heat.mat  (and  variable: A)
  n: 1024               # the order; for A2 a perfect square
  scale: 1.0            # the function is taken of scale·A

function: psi           # psi or phi
ell: 2                  # 0 to 32
method: auto            # auto, or paper for the published algorithm

output:
  directory: results    # gets result.npy and report.json
  format: npy           # npy, mtx, mat or petsc

# pade: {degree: 7, theta: 4}           # for method paper
# layout: {grid: [1, 2], block: 128}    # chosen for you where left out
