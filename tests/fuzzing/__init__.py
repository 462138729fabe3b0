"""Fuzzers for the files that we read, and a test of the store by kills."""
