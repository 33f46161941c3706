# Save this as config.yaml, and run:   mpiexec -n 2 psimpi config.yaml [dotted.key=value ...]
# Only `matrix` is required.

matrix:
  operator: A1          # A1 or A2; or instead  file: heat.mat  (and  variable: A)
  n: 1024               # the order; for A2 a perfect square
  scale: 1.0            # the function is taken of scale*A

function: psi           # psi or phi
ell: 2                  # 0 to 32
method: auto            # auto, or paper for the published algorithm
precision: auto         # auto, double, or extended (double-double)
shortcuts: true         # false: the plain chain, with full double products

output:
  directory: results    # gets result.npy and report.json
  format: npy           # npy, mtx, mat or petsc

# pade: {degree: 7, theta: 4}                   # for method paper
# layout: {grid: [1, 2], block: 128}            # chosen for you where left out
# checkpoint: {directory: saved, every: 600}    # seconds; the same command resumes
# vectors: b.npy                                # the result is then psi(A) b
# problem: {kind: from_average, T: 1.0, f: f.npy}
