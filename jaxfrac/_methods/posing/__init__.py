"""A problem as every method takes it: one real vector, with x in a unit near its length."""
