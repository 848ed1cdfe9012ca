"""The homodyne through a port, on Fock states about the origin. docs/model.md has the methods."""
