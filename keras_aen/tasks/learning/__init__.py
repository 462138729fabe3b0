"""The life of a task: `learn`, `extend`, `edit` and `forget`, and training by hand."""
