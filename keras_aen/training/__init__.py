"""How a task learns: the recipe, the train step, the shrinking schedule and distribution."""
