"""The package's version, which stamps every stored result."""

__version__ = "0.3.0"
