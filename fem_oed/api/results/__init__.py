"""What the public calls return, and the files that those results save."""
