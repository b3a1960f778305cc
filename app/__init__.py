"""Online allocation under shared budgets."""
