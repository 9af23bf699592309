"""What compiled kernels are built with: the decorators, their cache, and vectors."""
