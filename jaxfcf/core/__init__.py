"""Pure array kernels. They know no labels or files."""
