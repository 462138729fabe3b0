"""The method of the paper: the recipe, the loss terms, the train step and pruning."""
