"""The `keras-aen` command."""
