"""Pure functions from shapes, types and budgets to a route."""
