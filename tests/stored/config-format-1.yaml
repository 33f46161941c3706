matrix: {operator: A2, n: 4, scale: 0.5}
function: psi
ell: 2
method: paper
shortcuts: true
precision: auto
pade: {degree: 13, theta: 4}
layout: {grid: [1, 1], block: 2}
output: {directory: results, format: npy}
checkpoint: {directory: saved, every: 600}
