"""The homodyne through a port, on Fock states about the origin. docs/theory.md has the methods."""
