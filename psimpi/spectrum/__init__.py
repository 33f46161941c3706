"""Where the eigenvalues of a matrix lie: proved bounds, and estimates."""
