"""Taking data in, running filters, streams and the file format."""
