"""The choice of a route, made once for the library, the program and the dry run."""
