"""Runs exports in other people's tools. Each file imports its own tool, so none is imported here."""
