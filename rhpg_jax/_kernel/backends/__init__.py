"""Compile a loop for a CPU or an NVIDIA GPU, and decide whether it may run there."""
