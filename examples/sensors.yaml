# A heat source in a rod, from ten thermometers. `python examples/make_readings.py` writes their table.
matrix:
  operator: A1
  n: 199
problem:
  kind: from_sensors
  readings: results/readings.csv
  sensors: [10, 30, 50, 70, 90, 110, 130, 150, 170, 190]  # the unknowns that are read, from 0
  bounds: [0, null]
output:
  directory: results/sensors
