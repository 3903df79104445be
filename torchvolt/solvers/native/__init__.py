"""The native back end: batched torch, with a compiled kernel for the CPU."""
