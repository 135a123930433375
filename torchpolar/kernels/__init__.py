"""The plan of a code, the interface of a back end, and the compiled kernels. They know only tensors."""
