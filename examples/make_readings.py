"""Write the logger's table that examples/sensors.yaml reads: a heater in the rod of 𝒜₁."""

from pathlib import Path

import numpy as np
from scipy import linalg

n, sensors, times = 199, np.arange(10, 199, 20), np.array([0.02, 0.05, 0.1, 0.2, 0.4])
x = np.linspace(-1, 1, n + 2)[1:-1]
second = (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1)) * ((n + 1) / 2) ** 2
A, heater = second / np.cos(x)[:, np.newaxis], 100 * np.exp(-(((x - 0.3) / 0.25) ** 2))
steady = linalg.solve(A, -heater)
readings = np.array([steady - linalg.expm(t * A) @ steady for t in times])[:, sensors]
readings += 0.02 * np.random.default_rng(0).standard_normal(readings.shape)

Path("results").mkdir(exist_ok=True)
names = ",".join(["time", *(f"T{k + 1}" for k in range(len(sensors)))])
table = np.column_stack([times, readings])
np.savetxt("results/readings.csv", table, "%.3f", ",", header=names, comments="")
