"""The release's number, which the package's metadata is read from."""

__version__ = "0.3.0"
