"""Show where rank 0's time goes in ψ₂: mpiexec -n P python time_shares.py WORKLOAD N."""

import cProfile
import pstats
import sys

import workloads
from psimpi import DistMatrix, psi

if __name__ == "__main__":
    A = DistMatrix.from_numpy(workloads.build(sys.argv[1], int(sys.argv[2])))
    with cProfile.Profile() as profile:
        psi(A, 2)
    if A.grid.rank == 0:
        pstats.Stats(profile).strip_dirs().sort_stats("cumulative").print_stats(40)
