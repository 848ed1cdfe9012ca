"""The numba kernel: the mode in Fock states, about a frame that moves with each branch."""
