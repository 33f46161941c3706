"""Checks that take too long for the tests: accuracy, campaigns, damaged files and killed runs."""
