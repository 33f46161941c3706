"""The routes for f(A)·b, which never form a large dense matrix unless that is quickest."""
