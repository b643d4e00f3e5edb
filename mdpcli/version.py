"""The release, and the format of the results that it writes."""

__version__ = "0.1.0"
FORMAT_VERSION = 1
