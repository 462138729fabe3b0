"""Looking into a finished task: why it gives a label, and how it does on labelled data."""
