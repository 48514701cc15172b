"""Built-in shapes."""
