"""Arrays, streams and photos as batches, with their labels and augmentation."""
