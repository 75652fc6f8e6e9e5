"""The formula level's model: what users specify, its binding to a table, and its derivatives."""
