"""A task's statistics, and all that is solved from them: its head, routing and `known`."""
