"""The choice among routes, made in one way for the library, the program and the dry run."""
