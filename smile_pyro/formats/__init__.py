"""Bytes to tables and back. Nothing here knows of `Dataset`."""
