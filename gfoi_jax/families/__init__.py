"""Families of search distributions: the protocol, and one file a family."""
