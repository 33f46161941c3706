"""The parts of the command-line program. `psimpi.run` puts them together."""
