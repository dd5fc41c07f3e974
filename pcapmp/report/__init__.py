"""A result for people: a page, a picture, or a table in a notebook."""
