"""Matrix files, results, reports and checkpoints."""
