"""The life of a task: made, trained by `learn` or by hand, and finished."""
