"""The routes, one a file. Each is entered in a table of `psimpi.planning.planner`."""
