"""The kinds of task. Each has a file, and `base.Kind` says what all of them provide."""
