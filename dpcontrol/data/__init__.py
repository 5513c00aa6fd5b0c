"""Arrays and tables in; responses and their plots out."""
