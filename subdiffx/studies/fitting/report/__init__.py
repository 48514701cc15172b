"""A fit as text, tables, a picture and plain data."""
