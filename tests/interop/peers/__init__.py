"""Drivers for the third-party programs and libraries that the tests use as ussid's peers."""
