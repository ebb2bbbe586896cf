"""The parts of the structural model: its kernels, their pooled sizes, its noise, and shock years."""
