# The paper's first experiment. paper.sbatch changes the matrix for the second.
matrix: {operator: A1, n: 1024}
function: psi
ell: 2
method: paper
pade: {degree: 7, theta: 4}
