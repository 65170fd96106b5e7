"""What makes kernels fast: vector lanes, compiling, prefetching and small linear algebra."""
