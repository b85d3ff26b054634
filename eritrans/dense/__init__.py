"""Dense kernels that `linalg` and the chemistry share. Private."""
