"""A folder for each family of formats."""
