"""Readers for users' data: photos, class folders, CSV files and named data sets."""
