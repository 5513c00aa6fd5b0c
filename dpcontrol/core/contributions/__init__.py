"""What one participant sends, and how far that can change: one file for each rule."""
