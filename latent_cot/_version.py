"""The version, which the build reads without importing the package."""

__version__ = "0.3.0"
