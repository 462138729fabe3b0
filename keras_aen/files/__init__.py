"""Files that users keep: whole models, single tasks, and stores."""
