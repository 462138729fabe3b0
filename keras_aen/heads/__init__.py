"""What a task keeps of its data, and all that is solved from it. NumPy and SciPy only."""
